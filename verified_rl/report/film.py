"""Collects an environment's frames into a GIF."""

from __future__ import annotations

import io
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.parts import RealPlant

_MOST_FRAMES = 500
_LAST_FRAME_MS = 1500
_SHORTEST_FRAME_MS = 20  # browsers slow down anything shorter


class Film:
    """A long run is thinned evenly, so that memory stays bounded. Its last step is always shown."""

    def __init__(self, steps: int, steps_per_second: float) -> None:
        self._last = steps
        self._stride = max(1, math.ceil(steps / _MOST_FRAMES))
        self._frame_ms = max(_SHORTEST_FRAME_MS, round(1000 / steps_per_second))
        self._font = ImageFont.load_default(16)
        self._frames: list[Image.Image] = []
        self._step = -1

    def shoot(self, real: RealPlant) -> None:
        self._step += 1
        if self._step % self._stride and self._step != self._last:
            return
        try:
            pixels = real.render()
        except NotImplementedError:
            pixels = None
        if pixels is None:
            raise VerifiedRLError(
                "this environment draws nothing under render_mode='rgb_array': use --plot in place of --gif"
            )
        frame = Image.fromarray(np.ascontiguousarray(pixels, np.uint8)).convert("RGB")
        ImageDraw.Draw(frame).text(
            (10, 8), f"step {self._step}", "black", self._font, stroke_width=2, stroke_fill="white"
        )
        self._frames.append(frame.quantize(method=Image.Quantize.FASTOCTREE))

    def gif(self) -> bytes:
        first, *rest = self._frames
        durations = [self._frame_ms] * len(rest) + [_LAST_FRAME_MS]
        packed = io.BytesIO()
        first.save(packed, "gif", save_all=True, append_images=rest, duration=durations, loop=0)
        return packed.getvalue()
