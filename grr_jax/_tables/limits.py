"""The sizes past which the front ends refuse at once, before allocating."""

MAX_COLUMNS = 5_000
MAX_CELLS = 600_000_000  # Rows times columns: 4.8 GB of float64, of which a fit holds about four.
MAX_DRAWS = 1_000_000
MAX_DRAW_CELLS = 100_000_000  # Draws times columns.


def check_design(rows: int, columns: int, widest: str) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The design would have {rows:,} rows and {columns:,} columns, past the limit of "
            f"{MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. {widest}"
        )


def check_draws(draws: int, columns: int) -> None:
    if draws > (most := min(MAX_DRAWS, MAX_DRAW_CELLS // max(columns, 1))):
        raise ValueError(f"{draws:,} draws are past the limit of {most:,} for {columns} column(s).")
