"""All that programs may rely on, a line each, as the running program shows it.

Only public names are used here, so this package can be run against any release.
"""

from support.surface import commands, library, options, services


def today():
    return {*library.lines(), *options.lines(), *commands.lines(), *services.lines()}
