"""The lock to hold while opening, reading, writing or closing any NetCDF file.

The NetCDF and HDF5 C libraries crash when two threads enter them, even for different files.
"""

import threading

NETCDF_LOCK = threading.RLock()
