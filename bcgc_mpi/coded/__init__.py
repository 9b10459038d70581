"""Block coordinate gradient coding: the algorithm of the paper.

The data is cut into N *subsets*, one for each of N workers. A *gradient code* of *redundancy* s
gives each worker s + 1 subsets, and a weight for each. The worker sends the weighted sum of their
gradients, and any N − s of those sums add up, with other weights, to the whole gradient. So s
stragglers cost no time, but every worker does s + 1 times the work.

The paper's idea is to use several redundancies in one step. It cuts the gradient's coordinates into
*blocks* of rising redundancy. Each worker computes the blocks in that order, and sends each as soon
as it is complete. The early blocks are cheap, and even a slow worker sends them in time. The late
ones are dear, and only the fastest need to get there. So no worker's work is wasted whole.

With W_s the work that a worker has done when it sends the block of redundancy s, and T_(k) the time
for a unit of work on the k-th fastest worker, the step takes τ = max over s of T_(N−s) · W_s.

Read in this order:

1. `blocks.py`: the blocks, and what each asks of a worker.
2. `codes/cyclic.py`: one code, with its weights for encoding and for decoding.
3. `tasks.py`: the passes that a worker makes for its blocks.
4. `worker.py`: it computes the blocks and sends them.
5. `master.py`: it decodes each block from the first results that suffice.

The block sizes that make the mean of τ least come from `planning/schemes/`. Nothing here depends on
how they were chosen.
"""
