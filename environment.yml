# conda env create -f environment.yml, from a checkout
name: xda
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cf_xarray
  - cfgrib
  - cftime
  - click
  - dask
  - h5netcdf
  - h5py
  - iris-sample-data
  - matplotlib-base
  - netcdf4
  - numba
  - numpy
  - pandas
  - pint
  - pyarrow
  - pyproj
  - s3fs
  - scipy
  - scores
  - threadpoolctl
  - tqdm
  - xarray
  - zarr
  - pip
  - pip:
      - .
