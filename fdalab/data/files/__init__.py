"""Reading users' files: ``reading`` is the entry, ``sheets`` finds cells, ``cells`` types them."""
