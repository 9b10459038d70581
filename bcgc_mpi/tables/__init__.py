"""Tables as spreadsheets save them. Traces and training data are both read through here."""
