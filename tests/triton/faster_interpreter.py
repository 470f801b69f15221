"""Caches for Triton's interpreter, which spends most of its time on types and on setting up.

None of them changes what a kernel computes.
"""

import dataclasses
from functools import cache


@cache
def speed_up_interpreter():
    from triton.language import core
    from triton.runtime import interpreter

    patch_language_once_a_launch(interpreter)
    skip_unread_overflow_checks(interpreter.interpreter_builder)
    cache_numpy_dtypes(interpreter)
    cache_block_types(core.block_type)
    cache_tensor_shapes(core.tensor)


def patch_language_once_a_launch(interpreter):
    """The interpreter sets itself up again at every call inside a kernel."""
    patch_language, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def once(function):
        kind = function.__module__ if function.__module__.startswith("triton") else "ours"
        if kind not in seen:
            seen[kind] = patch_language(function)
        return seen[kind]

    def launch_afresh(*args, **kwargs):
        seen.clear()
        return launch(*args, **kwargs)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = once, launch_afresh


def skip_unread_overflow_checks(builder):
    """The interpreter checks each integer operation, but reads the result only when debugging."""
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)


def cache_numpy_dtypes(interpreter):
    convert, known = interpreter._get_np_dtype, {}

    def cached(dtype):
        if dtype.name not in known:
            known[dtype.name] = convert(dtype)
        return known[dtype.name]

    interpreter._get_np_dtype = cached


def cache_block_types(block_type):
    construct, known = block_type.__init__, {}

    def cached(self, element_ty, shape):
        key = element_ty.name, *map(int, shape)
        if key not in known:
            construct(self, element_ty, shape)
            known[key] = dict(vars(self))
        vars(self).update(known[key], element_ty=element_ty)

    block_type.__init__ = cached


def cache_tensor_shapes(tensor):
    construct, known = tensor.__init__, {}

    def cached(self, handle, type):
        if type.name not in known:
            construct(self, handle, type)
            known[type.name] = self.shape, self.numel
        self.shape, self.numel = known[type.name]
        self.handle, self.type, self.dtype = handle, type, type.scalar

    tensor.__init__ = cached
