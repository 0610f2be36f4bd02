"""The steps of DR1 and DR2 as Triton kernels, for CUDA. Only `backend` loads without Triton."""
