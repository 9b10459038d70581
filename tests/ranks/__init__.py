import gc

gc.disable()  # Until main(): it makes importing torch a fifth slower.
