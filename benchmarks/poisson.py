"""Poisson models beside KFAS, by the Laplace approximation and by importance sampling."""

from . import agreement, cases, comparison, ours, report

TASKS = "value", "gradient", "smooth", "fit", "sampled-value", "sampled-gradient"
ROWS = [f"{case}/{task}" for case in ("van", "alcohol") for task in TASKS]


def run(rows, options):
    report.paragraph(comparison.METHOD)
    report.paragraph(
        f"Sampled rows use {ours.DRAWS} importance draws, which for KFAS is `nsim = "
        f"{ours.DRAWS // 4}` with antithetics. The libraries draw different numbers, so there the "
        f"limits are {agreement.MONTE_CARLO['loglik']:.0e} and "
        f"{agreement.MONTE_CARLO['gradient']:.0e}. The other rows use the Laplace approximation."
    )
    available = {"van": cases.van}
    if options.alcohol and options.alcohol.is_file():
        available["alcohol"] = lambda: cases.alcohol(options.alcohol)
    elif any(row.startswith("alcohol/") for row in rows):
        report.paragraph(
            "The alcohol rows are skipped, because jaxssm does not ship their data. Pass "
            "`--alcohol PATH`, a CSV with the columns year, deaths_30_39 to deaths_60_69, and "
            "population_30_39 to population_60_69."
        )
    return comparison.tables(rows, available, ["KFAS"], options.quick)
