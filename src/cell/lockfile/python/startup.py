# Python runs this at start-up in the environment of a turnkey cell, which defines the two
# directories in front of it.
import os
import site
import sys

cell = os.path.dirname(sys.prefix)

# The cell is read-only, and without a cache each import would compile its module again. Python
# trusts cached bytecode if the source's size and its mtime in whole seconds are the same. So each
# content of the cell has a cache of its own, and a cell that is being edited has none.
if os.path.isdir(os.path.join(EDITS_DIRECTORY, os.path.basename(cell))):
    sys.dont_write_bytecode = True
elif sys.pycache_prefix is None:
    sys.pycache_prefix = BYTECODE_DIRECTORY

# This reads the `.pth` files of the wheels.
site.addsitedir(cell)
