"""Cluster colours, without matplotlib. None is black, which marks a mis-clustered cell."""

import colorsys

# Both are safe for colour-blind readers: Okabe and Ito's, and Paul Tol's "muted" with his grey.
OKABE_ITO = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"]
TOL = [
    "#332288",
    "#88ccee",
    "#117733",
    "#ddcc77",
    "#cc6677",
    "#44aa99",
    "#882255",
    "#999933",
    "#aa4499",
    "#bbbbbb",
]
MORE = [
    "#ee7733",
    "#0077bb",
    "#cc3311",
    "#66dd66",
    "#ffaabb",
    "#774411",
    "#ffdd00",
    "#9977ff",
    "#00e0e0",
    "#666677",
]


def palette(count: int) -> list[str]:
    """So many distinct colours; safe for colour-blind readers up to ten."""
    if count <= len(OKABE_ITO):
        return OKABE_ITO[:count]
    colors = (TOL + MORE)[:count]
    for step in range(count - len(colors)):
        rgb = colorsys.hls_to_rgb(step * 0.618034 % 1, (0.35, 0.55, 0.75)[step % 3], 0.7)
        colors.append("#" + "".join(f"{round(255 * part):02x}" for part in rgb))
    return colors
