"""The views that are kept of a stream."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.adjustment import Layout
from gtm_core.pipelines.panorama.links import Link
from gtm_core.pipelines.panorama.photo import Photo
from gtm_core.pipelines.panorama.placing import settled

_NEW, _MOST_SPARES = 0.05, 12  # the share of a view that no other may show, for it to be kept
_GRID = np.stack(np.meshgrid(*[np.linspace(-0.96, 0.96, 25)] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Mosaic:
    """Never changed once made, so that another thread can blend it."""

    layout: Layout  # of the keyframes
    fixed_lens: bool
    links: tuple[Link, ...] = ()
    spares: tuple[Link, ...] = ()  # to views too near a keyframe to be one, that still add to it

    def rotation_of(self, link: Link) -> Array:
        return self.layout.rotations[link.first] @ link.fit.rotation(self.layout.focal).T

    def with_spare(self, link: Link) -> "Mosaic":
        views = self.layout.rotations | {
            each.second: self.rotation_of(each) for each in self.spares
        }
        if self._unseen(link, views) < _NEW:
            return self
        return replace(self, spares=(*self.spares, link)[-_MOST_SPARES:])

    def tidied(self) -> "Mosaic":
        """Without the spares that the keyframes have come to cover."""
        useful = (each for each in self.spares if self._unseen(each, self.layout.rotations) >= _NEW)
        return replace(self, spares=tuple(useful))

    def completed(self) -> "Mosaic":
        """With the spares as keyframes."""
        if not self.spares:
            return self
        spares = {each.second: self.rotation_of(each) for each in self.spares}
        layout = replace(self.layout, rotations=self.layout.rotations | spares)
        layout, links = settled(layout, [*self.links, *self.spares], self.fixed_lens)
        return Mosaic(layout, self.fixed_lens, tuple(links))

    def _unseen(self, link: Link, views: dict[Photo, Array]) -> float:
        half, focal = np.divide(link.second.size, 2 * link.second.radius), self.layout.focal
        rays = (
            np.column_stack([_GRID * half, np.full(len(_GRID), focal)]) @ self.rotation_of(link).T
        )
        turned = rays @ np.array(list(views.values()))
        seen = (np.abs(turned[..., :2]) * focal < half * turned[..., 2:]).all(axis=2)
        return 1 - float(seen.any(axis=0).mean())
