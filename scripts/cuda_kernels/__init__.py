"""Build and check the CUDA kernels of a compiled layer with no GPU: python -m scripts.cuda_kernels

For each kind of prior and channel, Inductor writes the Triton kernels for an A100. They are built
for sm_80, and run in Triton's interpreter, whose messages must be those of the eager layer. This
rests on private interfaces of torch 2.14.
"""
