"""The link between a model and its optimizers, through which the model chooses the weights.

The parameters hold the averaged weights after ``model.eval()``, and while the model is saved,
loaded, copied or exported. They hold the training weights for any pass that a step will use.
docs/weights.md lists the events.
"""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .. import _torch_compat
from .._engine.modules import Statistics
from .._engine.run import Run
from .._sharding_compat import register_first_state_dict_hook

if TYPE_CHECKING:  # which holds its link
    from .optimizer import ClippedOptimizer

NO_PARAMETERS = "the model holds none of the optimizer's parameters; pass the module that does"
NOT_REFRESHED = (
    "BatchNorm's statistics could not be recomputed for the averaged weights ({}), so the model "
    "shows its training weights, to which they belong. clipopt.refresh_batch_norm takes a loader"
)

_LINKS: "weakref.WeakSet[Link]" = weakref.WeakSet()


class Link:
    """One model and the optimizers of its parameters. The model keeps it, and so them, alive."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.optimizers: list[ClippedOptimizer] = []
        self.follows_forward = True  # if false, only train() and eval() switch, and saving
        self.is_own_forward: Callable[[nn.Module], bool] = _always
        self._runs: list[Run] = []  # torch.compile reads these, and would unpack an optimizer
        self._statistics = Statistics(model)
        self._innermost = model  # the smallest module that holds every parameter
        self._handles: list[Any] = []
        self._forward_handles: dict[nn.Module, list[Any]] = {}
        # The modules that the loop calls directly. It is None after the first step.
        self._entries: set[nn.Module] | None = set()
        self._modules = list(model.modules())
        self._outermost: nn.Module | None = None  # whose forward is running
        self._last_called: nn.Module | None = None  # with gradients, since the last step
        self._saving: tuple[nn.Module, bool] | None = None  # a module, and the mode to return to
        self._lent: list[weakref.ref[Tensor]] = []  # entries of state dicts, which alias the model
        self._was_compiled = False
        self._pins = 0  # while above 0, the model's events switch nothing
        self._validates = False  # a pass in eval mode is not for training, even with gradients
        self._saw_train_mode = False  # in a pass with gradients since the last step

    @classmethod
    def join(cls, optimizer: "ClippedOptimizer", model: nn.Module) -> "Link":
        """Link an optimizer. Any other that shares a parameter is put in eval mode and unlinked."""
        params = set(optimizer._all_params())
        optimizer.unlink()
        for other in [other for link in _LINKS for other in link.optimizers]:
            if not params.isdisjoint(other._all_params()):
                other.eval()
                other.unlink()
        link = next((link for link in _LINKS if link.model is model), None) or cls(model)
        _LINKS.add(link)
        link.optimizers.append(optimizer)
        optimizer._run.link = link
        optimizer._run.modules.hand_over(model)
        link.attach()
        return link

    def leave(self, optimizer: "ClippedOptimizer") -> None:
        """Let an optimizer go in the mode that it has. The last one takes all hooks along."""
        self._separate_state_dicts()
        self.optimizers.remove(optimizer)
        optimizer._run.link = None
        self.attach()

    @property
    def is_training(self) -> bool:
        """Whether the parameters hold the training weights."""
        return False not in [run.record["training"] for run in self._runs]

    @_torch_compat.never_compiled
    def show(self, training: bool, refreshes: bool = True) -> None:
        """Put one set of weights in the model, with their BatchNorm statistics."""
        if training:
            self._separate_state_dicts()
        for optimizer in self.optimizers:
            optimizer._set_mode(training)
        if training:
            self._statistics.show_training()
        elif refreshes and not self._statistics.are_averaged and self._has_stepped:
            self._show_statistics()

    @contextmanager
    def pinned(self) -> Iterator[None]:
        """Keep the weights that are shown, whatever the model does."""
        self._pins += 1
        try:
            yield
        finally:
            self._pins -= 1

    def expect_gradients(self) -> None:
        """Take the coming passes to be for training, unless one is waiting for its backward."""
        if self._validates and self._last_called is not None:
            return
        self._validates = False
        if self.model.training and not self._pins and not self.is_training:
            self.show(training=True)

    def before_step(self) -> None:
        """Show the training weights, and note how this loop trains."""
        if not self._pins and (not self.is_training or self._statistics.are_averaged):
            self.show(training=True)
        for run in self._runs:
            run.steps_in_eval_mode = not (self._saw_train_mode or self.model.training)
        self._statistics.collect()
        if self._entries is not None and self._modules != list(self.model.modules()):
            self._follow_new_layers()
        if self._entries and not self._was_compiled:  # a change would compile the model again
            self._keep_forward_hooks({self.model, self._innermost, *self._entries})
        self._entries = self._outermost = self._last_called = self._saving = None
        self._validates = self._saw_train_mode = False

    def forget_batches(self) -> None:
        """Take the statistics that the model now has for those of its averaged weights."""
        self._statistics.forget()

    @property
    def _has_stepped(self) -> bool:
        return any(run.idle.steps for run in self._runs)

    def _follow_new_layers(self) -> None:
        """Before the first step, ``convert_sync_batchnorm`` or the like has replaced some."""
        self._modules, self._statistics = list(self.model.modules()), Statistics(self.model)
        for run in self._runs:
            run.modules.hand_over(self.model)
        self.attach()

    def _show_statistics(self) -> None:
        stale = {layer for run in self._runs for layer in run.modules.stale_layers()}
        with self.pinned():
            problem = self._statistics.show_averaged(stale)
        for optimizer in self.optimizers:
            if problem is None:
                optimizer._run.modules.mark_fresh()
            else:
                optimizer._set_mode(training=True)
                optimizer._set_mode(training=False, averages=False)
        if problem is not None:
            self._runs[0].warn_once(NOT_REFRESHED.format(problem))

    # What is put on the model.

    def attach(self) -> None:
        """Replace the hooks by those for the present optimizers and their parameters."""
        self._keep_forward_hooks(set())
        while self._handles:
            self._handles.pop().remove()
        self._runs, self._entries = [optimizer._run for optimizer in self.optimizers], set()
        if not self.optimizers:
            _LINKS.discard(self)
            return
        own = {param for optimizer in self.optimizers for param in optimizer._all_params()}
        own.intersection_update(self.model.parameters())
        for module in self.model.modules():
            held = own.intersection(module.parameters())
            if isinstance(module, torch.jit.ScriptModule):  # which takes no forward hooks
                self._attach_to_saving(module)
            elif held or module is self.model:
                self._attach_to_saving(module)
                self._attach_to_copying(module)
                self._attach_to_forward(module)
            if module is self.model or (held and len(held) == len(own)):
                self._innermost = module
                self._handles.append(_Method(module, "train", self._train))

    def _attach_to_saving(self, module: nn.Module) -> None:
        self._handles += [
            register_first_state_dict_hook(module, _Hook(self._before_saving)),
            nn.Module.register_state_dict_post_hook(module, _Hook(self._after_saving)),
            nn.Module.register_load_state_dict_pre_hook(module, _Hook(self._before_loading)),
            nn.Module.register_load_state_dict_post_hook(module, _Hook(self._after_loading)),
        ]

    def _attach_to_copying(self, module: nn.Module) -> None:
        self._handles += [
            _Method(module, "__getstate__", self._state_to_copy),
            _Method(module, "__prepare_scriptable__", self._module_to_script),
        ]

    def _attach_to_forward(self, module: nn.Module) -> None:
        if _torch_compat.without_wrappers(module) is module:
            before, after = _Hook(self._before_forward), _Hook(self._after_forward)
            self._forward_handles[module] = [
                module.register_forward_pre_hook(before, prepend=True, with_kwargs=True),
                module.register_forward_hook(after, always_call=True),
            ]

    def _keep_forward_hooks(self, kept: set[nn.Module]) -> None:
        """Take them off all other modules, where they would only cost time."""
        for module in self._forward_handles.keys() - kept:
            for handle in self._forward_handles.pop(module):
                handle.remove()

    # The events.

    def _train(self, module: nn.Module, train: Any, *args: Any, **kwargs: Any) -> Any:
        """A module may merge its weights in ``eval``, so the averaged ones come first."""
        mode = args[0] if args else kwargs.get("mode", True)
        if self._pins or self._outermost not in (None, module):
            return train(*args, **kwargs)
        self._outermost = self._last_called = None
        self._validates = not mode and not self._runs[0].steps_in_eval_mode
        if mode is False:
            self.show(training=False)
        with self.pinned():
            returned = train(*args, **kwargs)
        if mode is True:
            self.show(training=True)
        return returned

    def _before_forward(
        self, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        if _torch_compat.is_exporting() or torch.jit.is_tracing():
            _show_for_export(id(self))
            return
        is_inner = self._outermost is not None and self._outermost is not module
        if self._pins or is_inner or _torch_compat.is_replica(module):
            return
        if torch.compiler.is_compiling():
            self._was_compiled = True
        elif _torch_compat.is_in_backward() or not self.is_own_forward(module):
            return
        elif self._entries is not None:
            self._entries.add(module)
        learns, in_train_mode = torch.is_grad_enabled(), module.training or self._innermost.training
        if self.follows_forward and (learns or not in_train_mode):
            training = learns and (in_train_mode or not self._validates)
            if training != self.is_training or not (training or self._statistics.is_settled):
                self.show(training)
        self._outermost = module
        if learns:
            follows_another = self._last_called is not None and self._last_called is not module
            self._statistics.record(module, args, kwargs, follows_another)
            self._last_called = module
            self._saw_train_mode = self._saw_train_mode or in_train_mode

    def _after_forward(self, module: nn.Module, args: tuple[object, ...], output: Any) -> None:
        if self._outermost is not module or _torch_compat.is_exporting():
            return
        self._outermost = None
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            hook = partial(self._before_backward, self.is_training)
            for leaf in _torch_compat.tree_leaves(output):
                if isinstance(leaf, Tensor) and leaf.grad_fn is not None:
                    leaf.grad_fn.register_prehook(hook)

    def _before_backward(self, training: bool, _: object) -> None:
        """A backward pass needs the weights of its forward pass."""
        if training != self.is_training and self.optimizers and not self._pins:
            self.show(training)

    def _before_saving(self, module: nn.Module, prefix: str = "", keep_vars: bool = False) -> None:
        if self._pins or not self._has_stepped or torch.compiler.is_compiling():
            return
        if self._saving is None or self._saving[0] is module or self.is_training:
            # With keep_vars the parameters themselves are given out, so the mode must stay.
            self._saving, self._outermost = (module, self.is_training and not keep_vars), None
            self.show(training=False)

    def _after_saving(self, module: nn.Module, state_dict: Any, prefix: str, _: object) -> None:
        if self._has_stepped and (self._saving is None or self._saving[0] is module):
            entries = (value for key, value in state_dict.items() if key.startswith(prefix))
            self._lent = [entry for entry in self._lent if entry() is not None]
            self._lent += [weakref.ref(e) for e in entries if _torch_compat.is_detached(e)]
        self._end_saving(module)

    def _before_loading(self, module: nn.Module, *_: object) -> None:
        """What ``state_dict`` gave are averaged weights, so they are loaded over those."""
        self._before_saving(module)

    def _after_loading(self, module: nn.Module, _: object) -> None:
        if self._saving is None or self._saving[0] is module:
            self._statistics.forget()
            for run in self._runs:
                run.modules.mark_fresh(keeps_note=True)
                run.model_was_loaded = True
        self._end_saving(module)

    def _end_saving(self, module: nn.Module) -> None:
        if self._saving is not None and self._saving[0] is module:
            (_, was_training), self._saving = self._saving, None
            if was_training:
                self.show(training=True)

    def _separate_state_dicts(self) -> None:
        """Give the state dicts that are still in use their own copy of the averaged weights."""
        entries, self._lent = [local for lent in self._lent if (local := lent()) is not None], []
        if not entries:
            return
        stateful = (param for optimizer in self.optimizers for param in optimizer.state)
        changing = [*filter(torch.is_tensor, stateful), *self._statistics.buffers()]
        addresses = {_torch_compat.local_part(tensor).data_ptr() for tensor in changing}
        copies: dict[Any, Tensor] = {}  # tied weights stay tied
        with torch.inference_mode(False):
            for entry in map(_torch_compat.local_part, entries):
                if entry.data_ptr() in addresses:
                    key = entry.data_ptr(), entry.shape, entry.stride()
                    entry.data = copies[key] = copies[key] if key in copies else entry.clone()

    def _state_to_copy(self, module: nn.Module, own_state: Any) -> Any:
        """A pickle reads the weights later, so they stay until training goes on."""
        if not self._pins and self._has_stepped:
            self.show(training=False)
        state = own_state()
        return _without_links(state) if isinstance(state, dict) else state

    def _module_to_script(self, module: nn.Module, own_preparation: Any) -> Any:
        """TorchScript would compile the hooks. It shares the parameters of this plain copy."""
        plain = copy(module)
        vars(plain)["_modules"] = dict(vars(module)["_modules"])
        return getattr(plain, "__prepare_scriptable__", lambda: plain)()


def _always(module: nn.Module) -> bool:
    return True


@_torch_compat.run_while_tracing
def _show_for_export(link_id: int) -> bool:
    """While torch.export traces, the modules hold fake tensors, so no batch can be repeated."""
    (link,) = [link for link in _LINKS if id(link) == link_id]
    if not link._pins:
        with _torch_compat.outside_tracing():
            link.show(training=False, refreshes=not _torch_compat.is_exporting())
    return True


class _Hook(partial[Any]):
    """A hook that `_without_links` can tell from the user's."""

    def __deepcopy__(self, memo: dict[int, object]) -> Any:
        return lambda *_: None  # a parametrised module copies its attributes as they are


class _Method:
    """Stands in for a method of one module, where torch has no hook."""

    def __init__(self, module: nn.Module, name: str, handler: Callable[..., Any]) -> None:
        self.earlier = vars(module).get(name)  # a user's own, or another link's
        self._module, self._name, self._handler = module, name, handler
        vars(module)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._handler(self._module, self._inner(), *args, **kwargs)

    def __reduce__(self) -> Any:
        own = getattr(type(self._module), self._name, copy)
        return partial, (own, self._module)

    def remove(self) -> None:
        """Leave the chain of stand-ins, wherever in it this one is."""
        attributes = vars(self._module)
        later = attributes.get(self._name)
        if later is self:
            del attributes[self._name]
            attributes.update({} if self.earlier is None else {self._name: self.earlier})
        while isinstance(later, _Method):
            later.earlier = self.earlier if later.earlier is self else later.earlier
            later = later.earlier
        self._handler = lambda module, inner, *args, **kwargs: inner(*args, **kwargs)

    def _inner(self) -> Any:
        own = getattr(type(self._module), self._name, None)
        return self.earlier or (own and partial(own, self._module))


def _without_links(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a module's attributes as they would be if it had never been linked."""
    tables = {key: value for key, value in attributes.items() if type(value) is OrderedDict}
    tables = {key: table for key, table in tables.items() if "hooks" in key}
    ours = {i for table in tables.values() for i, hook in table.items() if _is_ours(hook)}
    plain = {}
    for key, value in attributes.items():
        while isinstance(value, _Method):
            value = value.earlier
        if key in tables:
            plain[key] = OrderedDict((i, hook) for i, hook in value.items() if i not in ours)
        elif value is not None or attributes[key] is None:
            plain[key] = value
    return plain


def _is_ours(hook: object) -> bool:
    return isinstance(getattr(hook, "hook", hook), _Hook)  # torch wraps those of loading
