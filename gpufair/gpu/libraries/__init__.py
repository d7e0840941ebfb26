"""The work that cuDF, cuSpatial and cuSPARSE can do in place of gpufair's own kernels."""
