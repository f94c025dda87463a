"""The tables and the figure of docs/paper.md, from the runs of paper.py."""

from pathlib import Path

import pandas as pd
from tables import table

from rkpod_cli.io.figure import save_figure
from rkpod_cli.plots.style import canvas
from rkpod_cli.results.palette import OKABE_ITO

SETTING = ["design", "mechanism", "percent_missing"]
NAMES = {
    "complete-case": "complete case",
    "imputation": "imputation",
    "none": "k-POD",
    "none+refit": "k-POD, refit",
    "group": "group",
    "group+refit": "group, refit",
    "l0": "ℓ0",
    "l0+refit": "ℓ0, refit",
}
THEIRS = {"imputation": "mice", "none": "kpod", "group": "group", "l0": "l0"}
FIXED = "l0+refit"
LYMPHOMA_CER = {
    "paper k-POD": [0.290, 0.293, 0.290, 0.281, 0.308],
    "paper group": [0.135, 0.130, 0.123, 0.145, 0.131],
    "paper ℓ0": [0.284, 0.274, 0.276, 0.220, 0.180],
}


def report(runs: pd.DataFrame, paper: pd.DataFrame, figure: Path | None) -> str:
    paper = paper.set_index(SETTING)
    means = runs.groupby([*SETTING, "method"])[["mse", "cer", "pcer"]].mean().unstack()
    lymphoma, means = means.loc["lymphoma", "cer"], means.loc[paper.index]
    parts = ["## Targets", *_targets(means, paper, runs)]
    for measure, title in (("mse", "MSE"), ("cer", "CER"), ("pcer", "Predictive CER")):
        ours = means[measure][list(NAMES)]
        ours = ours.assign(**{method: _beside(means, paper, measure, method) for method in THEIRS})
        ours = ours.rename(columns=NAMES)
        if measure != "mse":
            ours.insert(0, "true centres", means[measure]["true centres"])
        parts += [f"## {title}", _table(ours)]
    parts += ["## The paper's solver", _table(_mm(means, paper))]
    lymphoma = lymphoma[list(NAMES)[2:]].rename(columns=NAMES).assign(**LYMPHOMA_CER)
    parts += ["## Lymphoma", _table(lymphoma)]
    if figure is not None:
        _draw(means["mse"], paper, figure)
    return "\n\n".join(parts)


def _table(frame: pd.DataFrame) -> str:
    settings = [" ".join(map(str, setting)) + "%" for setting in frame.index]
    return table(frame.set_axis(settings).rename_axis(index="setting", columns=None).reset_index())


def _targets(means: pd.DataFrame, paper: pd.DataFrame, runs: pd.DataFrame) -> list[str]:
    random = paper.index.get_level_values("mechanism").isin(["MCAR", "MAR"])
    mse, cer = means["mse"], means["cer"]
    error = runs[runs["method"] == FIXED].groupby(SETTING)["mse"].sem()
    nearest = pd.concat([paper.filter(regex="^cer_").min(axis=1), cer["true centres"]], axis=1).max(
        axis=1
    )
    checks = {
        "MCAR and MAR, ℓ0 with refit: MSE at or below the paper's best": (
            mse[FIXED][random],
            paper.filter(regex="^mse_").min(axis=1),
        ),
        "MCAR and MAR, ℓ0 with refit: CER within 0.01 of the paper's best or the true centres'": (
            cer[FIXED][random],
            nearest + 0.01,
        ),
        "MNAR, the better penalty without refit: MSE at or below the paper's better penalty": (
            mse[["group", "l0"]].min(axis=1)[~random],
            paper[["mse_group", "mse_l0"]].min(axis=1),
        ),
        "MNAR, the better penalty with or without refit: the same": (
            mse[["group", "l0", "group+refit", FIXED]].min(axis=1)[~random],
            paper[["mse_group", "mse_l0"]].min(axis=1),
        ),
    }
    rows = []
    for name, (ours, limit) in checks.items():
        missed = [
            f"{' '.join(map(str, setting))}%: {value:.3f}"
            + (f" ± {error[setting]:.3f}" if name.startswith("MCAR") and "MSE" in name else "")
            + f" against {limit[setting]:.3f}"
            for setting, value in ours.items()
            if value > limit[setting]
        ]
        rows.append(
            {
                "target": name,
                "met": f"{len(ours) - len(missed)} of {len(ours)}",
                "missed": "; ".join(missed) or None,
            }
        )
    return [table(pd.DataFrame(rows))]


def _beside(means: pd.DataFrame, paper: pd.DataFrame, measure: str, method: str) -> list[str]:
    theirs = paper[f"{measure}_{THEIRS[method.removesuffix(' mm')]}"]
    return [f"{a:.3f} / {b:.3f}" for a, b in zip(means[measure][method], theirs, strict=True)]


def _mm(means: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    columns = {
        f"{measure.upper()}, {NAMES[penalty]}": _beside(means, paper, measure, f"{penalty} mm")
        for measure in ("mse", "cer")
        for penalty in ("none", "group", "l0")
    }
    return pd.DataFrame(columns, paper.index)[means["mse"]["none mm"].notna()]


def _draw(mse: pd.DataFrame, paper: pd.DataFrame, path: Path) -> None:
    designs = paper.index.unique("design")
    figure, panels = canvas(11, 3.8, columns=len(designs), sharey=True)
    lines = [*THEIRS.items(), (FIXED, None)]
    for axes, design in zip(panels, designs, strict=True):
        ours, theirs = (frame.xs((design, "MCAR"), level=[0, 1]) for frame in (mse, paper))
        for (method, column), color in zip(
            lines, [OKABE_ITO[at] for at in (3, 1, 2, 4, 0)], strict=True
        ):
            axes.plot(ours[method], "o-", color=color, markersize=4, label=NAMES[method])
            if column:
                axes.plot(theirs[f"mse_{column}"], ":", color=color)
        axes.set(yscale="log", title=design, xlabel="missing, % (MCAR)", xticks=ours.index)
    panels[0].set_ylabel("MSE of the centres")
    panels[-1].plot([], ":", color="black", label="the paper's figure")
    panels[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, path)
