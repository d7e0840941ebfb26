"""The CuPy, cuDF and cuSpatial back end. No module here imports a CUDA library until `open_device` is called.

A zoning stays on the device from its stops to its column maxima:

- Top cells and visits: a thread locates each stop, and a thread for each person tallies and ranks their cells. Each
  cell's key and number of people come back.
- Mining, a level at a time: (group, cell) pairs are counted in hash tables, and the members are dealt to the groups
  that are large enough. Calibration is the same for a sample, and only the groups' sizes come back.
- The product takes classes as bit planes, 32 columns a thread. Scores are 16-bit copies, and each sum that might be
  notable is then made exact. Groups of 1,024 or more are summed in pieces.
- Screening gives back the column maxima, and the members of each group that leads a column or may be significant.
"""
