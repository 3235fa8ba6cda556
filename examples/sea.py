"""Where does the sea follow the Southern Oscillation? A Zarr cube, fitted on a local cluster.

The data comes with the package iris-sample-data: the Met Office's OSTIA analysis (Open Government
Licence), and the Darwin index of Trenberth (1984), from NCAR.
"""

import sys
from pathlib import Path

import iris_sample_data
import xarray as xr
from distributed import Client

import dstvc


def write_cube(store):
    """Join the temperatures and the index by year and month, and write them in chunks."""
    folder = Path(iris_sample_data.path)
    sea = xr.load_dataset(folder / "ostia_monthly.nc")["surface_temperature"]
    index = xr.load_dataset(folder / "SOI_Darwin.nc")["SOI_Darwin"].to_series().to_period("M")
    soi = index.loc[sea.indexes["time"].to_period("M")].to_numpy()
    cube = xr.Dataset({"temperature": sea.reset_coords(drop=True), "soi": ("time", soi)})
    cube["temperature"].attrs = {"units": "K"}
    cube = cube.drop_encoding().chunk(time=18, longitude=108)
    cube.to_zarr(store, mode="w", consolidated=False)


def main(output):
    write_cube(output / "sea.zarr")
    cube = xr.open_zarr(output / "sea.zarr", consolidated=False)

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        fit = dstvc.fit(
            cube,
            y="temperature",
            x=["soi"],
            space=("longitude", "latitude"),
            time=[dstvc.Linear("time"), dstvc.Cyclic("time", "year")],
        )
    print(fit.summary())

    ax = fit.plot.map("soi", centre=0, mute=True)
    ax.set_title("El Niño: when the index falls, the central and eastern Pacific (blue) warms")
    ax.figure.savefig(output / "el-nino.png", dpi=110)
    print(f"\nThe map is {output / 'el-nino.png'}.")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    main(folder)
