"""Tests that need Windows, or Wine. They run the installed `hackey` command, as a user does.

`make windows` runs them under Wine. On Windows itself:

    pip install ".[serve]" pytest
    pytest --confcutdir=tests/windows tests/system/test_portable.py tests/windows
"""
