"""onnxruntime sessions that run on the device that was asked for, or fail."""

import contextlib
import ctypes
import io
import sys
from pathlib import Path

import numpy as np
import onnxruntime

from dsrf.errors import DsrfError, InputError
from dsrf.progress import warn
from dsrf_export.serve.metadata import KEY, Metadata

Feeds = dict[str, np.ndarray]

_CPU, _CUDA, _TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
_OUT_OF_MEMORY = ("Failed to allocate memory", "bad_alloc", "out of memory")
# What a provider cannot run goes to the next one.
_PROVIDERS = {"cpu": [_CPU], "cuda": [_CUDA, _CPU], "tensorrt": [_TENSORRT, _CUDA, _CPU]}


class Session:
    """One loaded graph. Any number of threads may call `run` at once."""

    def __init__(self, graph: Path | bytes, device: str = "cpu", threads: int | None = None) -> None:
        if isinstance(graph, Path) and not graph.is_file():
            raise InputError(f"There is no export at {graph}. Check the path, or make one with `dsrf export --onnx`.")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads or 0
        options.log_severity_level = 4  # Errors still arrive, as exceptions.
        self._session = _open_best(graph, options) if device == "auto" else _open(graph, options, device)
        self._session.disable_fallback()
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]
        self.provider: str = self._session.get_providers()[0]
        self.on_gpu = self.provider != _CPU

    def metadata(self, path: Path) -> Metadata:
        return Metadata.from_json(self._session.get_modelmeta().custom_metadata_map.get(KEY), path)

    def run(self, feeds: Feeds, output: str | None = None) -> np.ndarray:
        """One output; by default the last, which holds whole rows."""
        try:
            return self._run(feeds, output or self.outputs[-1])
        except Exception as error:  # onnxruntime's errors share no narrower base.
            if any(words in str(error) for words in _OUT_OF_MEMORY):
                raise DsrfError("onnxruntime ran out of memory. Lower --batch-size and run again.") from error
            raise

    def _run(self, feeds: Feeds, output: str) -> np.ndarray:
        if not self.on_gpu:
            return self._session.run([output], feeds)[0]
        binding = self._session.io_binding()  # One a call, because a binding is not safe across threads.
        for name, array in feeds.items():
            binding.bind_cpu_input(name, array)
        binding.bind_output(output, "cpu")
        self._session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()[0]


def read_metadata(path: str | Path) -> Metadata:
    """The description that an export carries, be it a sampler or a velocity."""
    return Session(Path(path), threads=1).metadata(Path(path))


def _open_best(graph: Path | bytes, options: onnxruntime.SessionOptions) -> onnxruntime.InferenceSession:
    if _CUDA not in onnxruntime.get_available_providers() or not _has_cuda_driver():
        return _open(graph, options, "cpu")
    try:
        return _open(graph, options, "cuda")
    except InputError as error:
        session = _open(graph, options, "cpu")  # If the file is at fault, this says so.
        warn(f"Sampling on the CPU. {error}")
        return session


def _open(graph: Path | bytes, options: onnxruntime.SessionOptions, device: str) -> onnxruntime.InferenceSession:
    kind, colon, index = device.partition(":")
    if kind not in _PROVIDERS or (colon and (kind == "cpu" or not index.isdecimal())):
        raise InputError(f"An export cannot run on '{device}'. Use auto, cpu, cuda, cuda:N, tensorrt or tensorrt:N.")
    if kind == "tensorrt":
        _refuse_float64(_open(graph, options, "cpu"))
    if kind != "cpu":
        return _open_on_gpu(graph, options, kind, int(index or 0))
    try:
        return onnxruntime.InferenceSession(graph, options, [_CPU], enable_fallback=False)
    except Exception as error:  # onnxruntime's errors share no narrower base.
        name = graph if isinstance(graph, Path) else "the graph"
        raise InputError(
            f"onnxruntime {onnxruntime.__version__} cannot load {name}: {str(error).strip().rstrip('.')}. "
            "If it is cut off or not an ONNX file, make it again with `dsrf export --onnx`."
        ) from error


def _refuse_float64(session: onnxruntime.InferenceSession) -> None:
    if names := [one.name for one in (*session.get_inputs(), *session.get_outputs()) if one.type == "tensor(double)"]:
        raise InputError(
            f"This export computes its '{names[0]}' in float64. TensorRT would round that to float32, and so change "
            "dates and large numbers. Use --device cuda or --device cpu."
        )


def _open_on_gpu(
    graph: Path | bytes, options: onnxruntime.SessionOptions, kind: str, index: int
) -> onnxruntime.InferenceSession:
    providers = _PROVIDERS[kind]
    refusal = f"The device {kind} was asked for, but {providers[0]}"
    if providers[0] not in onnxruntime.get_available_providers():
        raise InputError(
            f"{refusal} is not in this onnxruntime. Uninstall both onnxruntime and onnxruntime-gpu, which overwrite "
            "each other, then install onnxruntime-gpu alone. Or use --device cpu."
        )
    if not _has_cuda_driver():
        raise InputError(f"{refusal} did not load: there is no NVIDIA driver. Check nvidia-smi, or use --device cpu.")
    # TF32 would round each product to 10 bits, and a seed's samples would then differ from the CPU's.
    settings = {_TENSORRT: {"device_id": index}, _CUDA: {"device_id": index, "use_tf32": 0}, _CPU: {}}
    with contextlib.redirect_stdout(io.StringIO()) as complaints:  # onnxruntime prints what it could not load.
        try:
            if hasattr(onnxruntime, "preload_dlls"):  # Since 1.21.
                onnxruntime.preload_dlls()
            chosen = [(name, settings[name]) for name in providers]
            session = onnxruntime.InferenceSession(graph, options, chosen, enable_fallback=False)
            # A provider that is listed as available may still fail to load, and the session then drops it.
            if session.get_providers()[0] == providers[0]:
                return session
        except Exception as error:
            complaints.write(str(error))
    reason = " ".join(complaints.getvalue().split()) or "a library is missing"
    raise InputError(
        f"{refusal} did not load ({reason}). Install the NVIDIA libraries that onnxruntime "
        f"{onnxruntime.__version__} was built for, or use --device cpu."
    )


def _has_cuda_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
