"""What negative curvature changes, on the problems of the gradient-flow paper that used it.

python -m bench.reliability.negative_curvature
"""

from bench import tables
from bench.reliability import counts

if __name__ == "__main__":
    paper = tables.published("gradient-flow")
    problems = {
        name: () for name, row in paper.items() if row["iterations_without_negative_curvature"]
    }
    runs = [counts.run(problems, options) for options in ("", "method=GradientFlow(False)")]
    print("| Problem | With | Its steps | Without | Paper, with | Paper, without |")
    for on, off in zip(*runs, strict=True):
        row = paper[on["problem"]]
        cells = on["iterations"], on["negative_curvature_steps"], off["iterations"]
        print(
            "",
            on["problem"],
            *cells,
            row["iterations"],
            row["iterations_without_negative_curvature"],
            "",
            sep=" | ",
        )
    print("verified:", *(sum(map(counts.verified, run)) for run in runs))
