"""Lowering for CUDA needs no GPU, and shows any host callback."""


def assert_lowers(compiled, *args, **kwargs):
    text = compiled.trace(*args, **kwargs).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
