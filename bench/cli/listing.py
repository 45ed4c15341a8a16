import click


@click.command("list", short_help="Show the datasets, the library and the solvers.")
def command() -> None:
    """Show the datasets, the library's problems and the solvers, and whether each is available."""
    from robustz.configs import shipped
    from robustz.datasets.catalog import availability
    from robustz.report.library import library_sheet
    from robustz.report.sheet import Column, Sheet
    from robustz.sweep.inventory import solver_availability

    columns = [Column("name"), Column("status"), Column("description")]
    datasets = [
        [name, f"{'available' if can else 'unavailable'}: {source}", description]
        for name, can, source, description in availability()
    ]
    click.echo(Sheet("datasets", "Datasets", columns, datasets).terminal())
    click.echo(library_sheet().terminal())
    solvers = [
        [name, f"unavailable: {reason}" if reason else "available", summary]
        for name, reason, summary in solver_availability()
    ]
    click.echo(Sheet("solvers", "Solvers", columns, solvers).terminal())
    click.echo(f"Shipped sweeps: {', '.join(shipped('sweeps'))}")
