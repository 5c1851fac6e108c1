"""Gives `python -m grr_jax` the command's handling of Ctrl-C, before anything slow is imported.

Python imports the whole package before it runs `__main__`. Any other import does nothing here.
"""

import sys

# While Python looks for the module, argv holds "-m" in the place of its name.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("grr_jax", "-mgrr_jax"):
    from _grr_jax_command import exit_on_interrupt

    exit_on_interrupt()
