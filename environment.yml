# conda env create -f environment.yml    (tests/test_package.py keeps this equal to pyproject.toml)
name: pm25map
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - basemap-data>=2.0
  - cartopy>=0.23
  - cftime>=1.6.4
  - charset-normalizer>=3.3.2
  - click>=8.2
  - dask-core>=2025.1
  - distributed>=2025.1
  - filelock>=3.13
  - geopandas>=1.0
  - h5py>=3.12.1
  - python-isal>=1.7
  - lazy-loader>=0.4
  - matplotlib-base>=3.9
  - netcdf4>=1.7.2
  - numpy>=2.0
  - pandas>=2.2.2
  - pyproj>=3.6.1
  - python-calamine>=0.3
  - rasterio>=1.4
  - safetensors>=0.4
  - scipy>=1.13
  - shapely>=2.0.4
  - pytorch>=2.5,<3
  - tqdm>=4.66
  - xarray>=2025.4
  - zarr>=3.0.8
  - pip
  - pip:
      - .
