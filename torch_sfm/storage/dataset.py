"""The dataset that `Run.to_xarray` returns. Only that method imports this file, since xarray is optional."""

import importlib.util
from typing import Any

import xarray


class Dataset(xarray.Dataset):
    """An `xarray.Dataset` that tells netCDF4 to write its complex arrays, which that library otherwise refuses."""

    __slots__ = ()

    def to_netcdf(self, *positional: Any, **options: Any) -> Any:
        if options.get("engine") in (None, "netcdf4") and importlib.util.find_spec("netCDF4"):
            options = {"auto_complex": True} | options | {"engine": "netcdf4"}
        return super().to_netcdf(*positional, **options)
