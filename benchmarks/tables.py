"""Markdown tables, printed row by row as the results come."""


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def row(*cells, to=None):
    print(f"| {' | '.join(map(str, cells))} |", file=to, flush=True)
