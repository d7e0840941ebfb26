"""report.html: `document` joins the `sections`, `charts` and `map_layers`. `plots` draws them as a still picture."""
