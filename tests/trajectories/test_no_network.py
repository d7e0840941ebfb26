import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

# In a process of its own, as PROJ reads its environment once.
PROGRAM = """
import sys
import numpy as np, pyproj, shapely
from gpufair.runtime.log import RunLog
from gpufair.trajectories import plane
from gpufair.zonings.files import read_zones

x, y = np.full(300_000, 530_000.0), np.full(300_000, 180_000.0)
plane.convert_to_wgs84("EPSG:27700", x, y, threads=2)
assert np.allclose(x, -0.128, atol=1e-3) and np.allclose(y, 51.504, atol=1e-3), (x, y)
assert np.allclose(plane.from_wgs84("EPSG:27700", x[:1], y[:1]), [[530_000], [180_000]])
open(sys.argv[1], "w").write(shapely.to_geojson(shapely.box(-0.13, 51.5, -0.12, 51.51)))
assert shapely.contains_xy(read_zones(sys.argv[1], "EPSG:27700", RunLog())[1][0], 530_000, 180_000)
print(flush=True)
input()
pyproj.Transformer.from_crs(27700, 4326).transform(530_000, 180_000)
"""


def test_proj_fetches_no_grid_for_us_and_still_does_for_the_calling_program(tmp_path):
    asked = []

    class Grids(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), Grids) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        environment |= {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": f"http://127.0.0.1:{server.server_port}"}
        environment |= {"PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path)}
        command = [sys.executable, "-c", PROGRAM, tmp_path / "zones.json"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, cwd=Path(__file__).parents[2], **pipes) as process:
            assert process.stdout.readline() and asked == []
            process.communicate(b"\n")
        server.shutdown()
    assert asked and process.returncode == 0
