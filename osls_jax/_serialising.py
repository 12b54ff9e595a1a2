"""`jax.export` can serialise a program only if it has a name for each kind of pytree in it."""

import dataclasses
import json
import sys

from jax import export

from osls_jax._model.names import KnowsColumns


def name_pytrees() -> None:
    """Name those of the modules loaded so far. A name holds no module, so a class may move."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("osls_jax.")]
    classes = {each for module in modules for each in vars(module).values() if type(each) is type}
    for each in classes:
        if not each.__module__.startswith("osls_jax.") or each.__name__.startswith("_"):
            continue
        name = f"osls_jax.{each.__name__}"
        if hasattr(each, "_fields"):
            export.register_namedtuple_serialization(each, serialized_name=name)
        elif dataclasses.is_dataclass(each) and issubclass(each, KnowsColumns):
            export.register_pytree_node_serialization(
                each,
                serialized_name=name,
                serialize_auxdata=lambda static: json.dumps(static).encode(),
                deserialize_auxdata=lambda stored: tuple(json.loads(stored)),
            )
