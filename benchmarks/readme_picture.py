"""Draw the README's picture: the payoff in the paper's α example, for several α.

python -m benchmarks.readme_picture [FILE]
"""

import argparse
from pathlib import Path

import jax
from matplotlib.figure import Figure

import robustq as rq

from .cases import problem

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "payoff.png"
LABELS = {
    0: "α = 0: plans for the worst dependence",
    0.25: "α = 0.25",
    0.5: "α = 0.5",
    1: "α = 1: plans for the best",
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the README's picture.")
    parser.add_argument("file", nargs="?", default=PICTURE, help="by default, the README's own")
    file = parser.parse_args().file
    jax.config.update("jax_enable_x64", True)
    example = problem("paper_alpha_025")
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    ax = figure.add_subplot(
        title="What to aim for with a budget of 15.17, beside a claim of 0 to 20"
    )
    ax.title.set_fontsize("medium")
    for alpha, label in LABELS.items():
        rq.plot.payoff(rq.solve(example.replace(alpha=alpha)), ax, label=label)
    figure.savefig(file, dpi=120)


if __name__ == "__main__":
    main()
