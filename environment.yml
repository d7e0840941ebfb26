# The full GPU stack, for Linux with an NVIDIA driver. From the checkout: conda env create -f environment.yml
# 25.04 is cuSpatial's last release, and the upper bounds are those of the cuDF that goes with it.
name: gpufair
channels:
  - rapidsai
  - conda-forge
  - nvidia
dependencies:
  - python=3.12
  - cuda-version>=12.0,<=12.8
  - cuspatial=25.04
  - cudf=25.04
  - dask-cuda=25.06 # 25.04 needs Numba below 0.61; neither pins cuDF
  - cupy>=13.6,<14 # cuDF 25.04 predates CuPy 14's stricter dtypes
  - numba>=0.61,<0.62
  - numpy>=2.0,<2.1 # cuDF's conda package is stricter than its wheel
  - pandas>=2.2,<2.2.4
  - pyarrow>=19,<20
  - shapely>=2.1
  - pip
  - pip:
      - .
variables:
  # Without this, numba-cuda 0.4 crashes on drivers 580 and later.
  NUMBA_CUDA_USE_NVIDIA_BINDING: "1"
