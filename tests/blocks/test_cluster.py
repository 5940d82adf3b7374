"""Real worker processes and a real S3 protocol, all on the loopback address."""

import os
import signal
import subprocess
import sys
import uuid

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xda
from tests import cases


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.parametrize("chunk_size", ["128MiB", "16kB"])
def test_a_cluster_gives_the_local_result(client, prior, obs, tmp_path, chunk_size):
    prior.to_netcdf(tmp_path / "prior.nc")
    files = xr.open_dataset(tmp_path / "prior.nc", chunks={"member": 3, "lat": 5, "lon": 7})
    extra = {"operators": {"t": lambda s: s.t + 0.5}, "vertical_radius": 300}
    with files, dask.config.set({"array.chunk-size": chunk_size}):
        for state in (files, files.persist()):
            for options in ({"radius": 3000, **extra}, {"radius": "auto"}, {"radius": None}):
                xr.testing.assert_allclose(
                    state.da.enkf(obs, **options), prior.da.enkf(obs, **options), rtol=1e-14
                )


def test_a_worker_killed_in_mid_run(client, prior, obs, tmp_path):
    marker = tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id[-2:] == (2, 3) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    before = set(client.run(os.getpid).values())
    analysis = prior.chunk(lat=3, lon=3).da.enkf(obs, radius=3000).t
    analysis.data = analysis.data.map_blocks(die_once, meta=analysis.data._meta)
    xr.testing.assert_identical(analysis.compute(), prior.da.enkf(obs, radius=3000).t)
    assert marker.exists()
    assert not before <= set(client.run(os.getpid).values())


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "key": "dummy",
        "secret": "dummy",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    name = f"bucket-{uuid.uuid4().hex}"
    s3fs.S3FileSystem(**options).mkdir(name)
    yield f"s3://{name}", options
    server.stop()


def test_zarr_from_and_to_s3(client, bucket, prior, obs):
    url, options = bucket
    store = {"storage_options": options, "consolidated": False}
    prior.chunk(member=4, lat=6, lon=9).to_zarr(f"{url}/prior.zarr", **store)
    with dask.config.set({"array.chunk-size": "40kB"}):
        remote = xda.open_ensemble(f"{url}/prior.zarr", storage_options=options)
        assert remote.t.data.npartitions > 2
        remote.da.enkf(obs, radius=3000).to_zarr(f"{url}/analysis.zarr", **store)
    xr.testing.assert_identical(
        xr.open_zarr(f"{url}/analysis.zarr", **store), prior.da.enkf(obs, radius=3000)
    )


def test_threads_reading_and_writing_netcdf_do_not_crash(prior, tmp_path):
    """In a process of its own, with more threads than cores and fewer handles than files."""
    for member in range(8):
        prior.isel(member=member).to_netcdf(tmp_path / f"mem{member}.nc")
    code = """
import sys, dask, xarray as xr, xda
from tests import cases
obs = cases.reports()
expected = cases.globe().da.enkf(obs, radius=3000)
dask.config.set({"num_workers": 8, "array.chunk-size": "40kB"})
for repeat in range(20):
    xr.set_options(file_cache_maxsize=128 if repeat % 2 else 3)
    with xda.open_ensemble(sys.argv[1] + "/mem*.nc") as prior:
        prior.da.enkf(obs, radius=3000).to_netcdf(sys.argv[1] + "/out.nc")
    xr.testing.assert_equal(xr.load_dataset(sys.argv[1] + "/out.nc"), expected)
"""
    subprocess.run([sys.executable, "-c", code, str(tmp_path)], check=True, timeout=600)


def test_the_graph_grows_with_the_table_not_with_blocks_times_rows():
    import cloudpickle

    obs, prior = cases.reports(20_000), cases.globe(4, range(-88, 90, 4), range(0, 360, 4))

    def size(tile):
        lazy = prior.chunk(lat=tile, lon=tile).da.enkf(obs, radius=1500)
        return len(cloudpickle.dumps(dict(lazy.__dask_graph__())))

    assert size(5) < 2 * size(45)
