"""Turn the repository's Markdown, notebooks and docstrings into the pages of the site.

Start with ``sources``. It takes the ``notebooks`` with their stored outputs, and adds the
``gallery`` and the API ``reference``.
"""
