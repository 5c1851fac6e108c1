"""Whether a prediction depends on the other rows that are passed with it."""

from grr_jax._support.text import quoted


def leaning_notes(factors: list[str]) -> list[str]:
    return [
        f"{quoted(source)} works each row out from the others, so its predictions depend on which "
        "rows are passed together. Use center(), scale(), poly() or bs(), which keep the fit's "
        "values; or fixed numbers, or a column made beforehand."
        for source in factors
    ]
