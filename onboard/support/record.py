"""Named fields over a flat array of floats, read and written alike in Python and in kernels.

    class Wheel(Record):
        speed_m_s: float
        place_m: tuple[float, float, float]
        covariance: Annotated[Array, 3, 3]

A field is a float, an int, a bool, a tuple or NamedTuple of floats, an array of fixed shape, or another Record. The
last two are views, to be written in place. `Wheel()` is all zeros; `Wheel(array)` views an array, as a table's row.

Handing a record from Python to a kernel takes 0.3 µs longer than handing its `data`, so the busiest calls hand that.
numba's own records would do for the kernels, but numpy takes microseconds to copy one or to name a field of it.
"""

import inspect
import math
import struct
from typing import Annotated, Any, ClassVar, NamedTuple, Self, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate

from onboard.support.jit import Array

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}
_FLAT = types.Array(types.float64, 1, "C")


class Field(NamedTuple):
    start: int
    shape: tuple[int, ...]
    kind: Any  # its numba type


class Record:
    __slots__ = ("data",)
    SIZE: ClassVar[int]
    FIELDS: ClassVar[dict[str, Field]]
    _numba_type_: ClassVar[Any]

    def __init__(self, data: Array | None = None) -> None:
        self.data: Array = np.zeros(self.SIZE) if data is None else data

    def __init_subclass__(cls) -> None:
        cls.SIZE, cls.FIELDS = 0, {}
        for name, annotation in inspect.get_annotations(cls).items():
            field = cls.FIELDS[name] = _field(cls.SIZE, annotation)
            cls.SIZE += math.prod(field.shape)
            setattr(cls, name, _property(field, annotation))
        cls._numba_type_ = _RecordType(cls.__name__, cls.SIZE, cls.FIELDS)
        _construct_in_kernels(cls)

    @classmethod
    def span(cls, name: str) -> slice:
        """Where a field lies in `data`."""
        field = cls.FIELDS[name]
        return slice(field.start, field.start + math.prod(field.shape))

    def copy(self) -> Self:
        return type(self)(self.data.copy())


def _field(start: int, annotation: Any) -> Field:
    if annotation in _SCALARS:
        return Field(start, (), _SCALARS[annotation])
    if get_origin(annotation) is Annotated:
        shape = get_args(annotation)[1:]
        return Field(start, shape, types.Array(types.float64, len(shape), "C"))
    if get_origin(annotation) is tuple:
        return Field(start, (count := len(get_args(annotation)),), types.UniTuple(types.float64, count))
    if issubclass(annotation, Record):
        return Field(start, (annotation.SIZE,), annotation._numba_type_)
    return Field(start, (count := len(annotation._fields),), types.NamedUniTuple(types.float64, count, annotation))


def _property(field: Field, annotation: Any) -> property:
    start, shape, kind = field
    place = slice(start, start + math.prod(shape))

    def write(record: Record, value: Any) -> None:
        record.data[start] = value

    if annotation is float:
        return property(lambda record: record.data.item(start), write)
    if not shape:
        return property(lambda record: annotation(record.data.item(start)), write)
    if isinstance(kind, types.Array):
        return property(lambda record: record.data[place].reshape(shape))
    if isinstance(kind, _RecordType):
        return property(lambda record: annotation(record.data[place]))

    def write_all(record: Record, values: Any) -> None:
        record.data[place] = values

    unpack, offset, new = struct.Struct(f"{shape[0]}d").unpack_from, 8 * start, tuple.__new__
    if get_origin(annotation) is tuple:
        return property(lambda record: unpack(record.data, offset), write_all)
    return property(lambda record: new(annotation, unpack(record.data, offset)), write_all)


# What follows teaches numba the same. In a kernel a record is a pointer, and a field one load or store.


class _RecordType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, size: int, fields: dict[str, Field]) -> None:
        self.size, self.fields = size, {**fields, "data": Field(0, (size,), _FLAT)}
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, *self.fields.items()


class _Model(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        members = [("owner", types.MemInfoPointer(types.float64)), ("start", types.CPointer(types.float64))]
        super().__init__(manager, kind, members)


class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return kind.fields[name].kind if name in kind.fields else None


def _view(context: Any, builder: Any, kind: _RecordType, owner: Any, start: Any) -> Any:
    record = cgutils.create_struct_proxy(kind)(context, builder)
    record.owner, record.start = owner, start
    return record._getvalue()


def _locate(context: Any, builder: Any, kind: _RecordType, value: Any, name: str) -> tuple[Field, Any, Any]:
    record, field = cgutils.create_struct_proxy(kind)(context, builder, value), kind.fields[name]
    return field, record.owner, cgutils.gep_inbounds(builder, record.start, field.start)


def _get(context: Any, builder: Any, kind: _RecordType, value: Any, name: str) -> Any:
    field, owner, start = _locate(context, builder, kind, value, name)
    if not field.shape:
        return context.cast(builder, builder.load(start), types.float64, field.kind)
    if isinstance(field.kind, types.BaseTuple):
        items = [builder.load(cgutils.gep_inbounds(builder, start, k)) for k in range(len(field.kind))]
        return context.make_tuple(builder, field.kind, items)
    if isinstance(field.kind, _RecordType):
        return impl_ret_borrowed(context, builder, field.kind, _view(context, builder, field.kind, owner, start))
    array = context.make_array(field.kind)(context, builder)
    shape, strides = (
        [context.get_constant(types.intp, n) for n in each] for each in (field.shape, np.empty(field.shape).strides)
    )
    context.populate_array(array, data=start, shape=shape, strides=strides, itemsize=8, meminfo=owner)
    return impl_ret_borrowed(context, builder, field.kind, array._getvalue())


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    field, _, start = _locate(context, builder, signature.args[0], arguments[0], name)
    if isinstance(field.kind, types.Array | _RecordType):
        raise TypeError(f"{name} is a view: write into it")
    given = signature.args[1]
    items = (
        zip(cgutils.unpack_tuple(builder, arguments[1]), given, strict=True) if field.shape else [(arguments[1], given)]
    )
    for k, (item, item_kind) in enumerate(items):
        builder.store(context.cast(builder, item, item_kind, types.float64), cgutils.gep_inbounds(builder, start, k))


def _fits(context: Any, builder: Any, kind: _RecordType, array: Any) -> Any:
    size, stride = (context.get_constant(types.intp, n) for n in (kind.size, 8))
    dense = builder.icmp_signed("==", builder.extract_value(array.strides, 0), stride)
    return builder.and_(dense, builder.icmp_signed("==", array.nitems, size))


def _unbox(kind: _RecordType, record: Any, c: Any) -> Any:
    """The caller's reference keeps the array alive, so the view needs no owner."""
    # Room for the shape and strides of any array, as `data` is checked only after they have been copied.
    room = cgutils.alloca_once(c.builder, c.context.get_value_type(types.Array(types.float64, 64, "C")))
    place = c.builder.bitcast(room, c.context.get_value_type(_FLAT).as_pointer())
    c.builder.store(cgutils.get_null_value(place.type.pointee), place)
    array = c.context.make_array(_FLAT)(c.context, c.builder, ref=place)
    slot = cgutils.pointer_add(c.builder, record, object.__basicsize__, record.type.as_pointer())  # the first: `data`
    adapt = ir.FunctionType(cgutils.int32_t, [record.type, c.pyapi.voidptr])
    adapt = cgutils.get_or_insert_function(c.builder.module, adapt, "numba_adapt_ndarray")
    c.builder.call(adapt, [c.builder.load(slot), c.builder.bitcast(place, c.pyapi.voidptr)])
    misfit = c.builder.not_(_fits(c.context, c.builder, kind, array))
    with c.builder.if_then(misfit, likely=False):
        c.pyapi.err_set_string("PyExc_ValueError", f"a {kind.name} needs a flat array of {kind.size} floats")
    view = _view(c.context, c.builder, kind, cgutils.get_null_value(array.meminfo.type), array.data)
    return extending.NativeValue(view, is_error=misfit)


def _construct_in_kernels(cls: type[Record]) -> None:
    kind = cls._numba_type_

    def construct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        with builder.if_then(builder.not_(_fits(context, builder, kind, array)), likely=False):
            context.call_conv.return_user_exc(builder, ValueError, (f"a {kind.name} needs {kind.size} floats",))
        return impl_ret_borrowed(context, builder, kind, _view(context, builder, kind, array.meminfo, array.data))

    extending.type_callable(cls)(lambda _: lambda data: kind if data == _FLAT else None)
    extending.lower_builtin(cls, _FLAT)(construct)


extending.register_model(_RecordType)(_Model)
extending.infer_getattr(_Attributes)
extending.lower_getattr_generic(_RecordType)(_get)
extending.lower_setattr_generic(_RecordType)(_set)
extending.unbox(_RecordType)(_unbox)
