"""The CuPy, cuDF and cuSpatial back end. No module here imports a CUDA library until `open_device` is called."""
