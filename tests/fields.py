"""Fields with defects, as a user would draw them."""

import numpy as np


def mesh(lengths, shape):
    """The grid's points, as angles that go once around the box; and its sides."""
    axes = [2 * np.pi * np.arange(n) / n for n in np.resize(shape, 2)]
    return *np.meshgrid(*axes, indexing="ij"), np.resize(lengths, 2)


def in_bands(first, second, angle, sharpness=8):
    """Each fills half the box, between two walls across this angle."""
    weight = (1 + np.tanh(sharpness * np.sin(angle))) / 2
    return weight * first + (1 - weight) * second


def dislocation_pair(periods, shape, amplitude, apart=np.pi):
    """Stripes with one more in a band, whose two ends lie this angle apart."""
    x, y, _ = mesh(periods, shape)
    weight = (1 + np.tanh(periods * (np.cos(y) - np.cos(apart / 2)))) / 2
    return amplitude * (weight * np.cos((periods + 1) * x) + (1 - weight) * np.cos(periods * x))


def chevron(along, across, shape, amplitude):
    """Stripes that are tilted one way and the other, between two symmetric boundaries."""
    x, y, _ = mesh(1, shape)
    return amplitude * in_bands(np.cos(along * y + across * x), np.cos(along * y - across * x), x)


def hexagons(lengths, shape, degrees, amplitude):
    """Turned by this angle, and strained to fit the box."""
    x, y, sides = mesh(lengths, shape)
    angles = np.radians(degrees + np.array([0, 120]))
    first, second = np.rint(np.column_stack([np.cos(angles), np.sin(angles)]) * sides)
    return amplitude * sum(np.cos(m * x + n * y) for m, n in (first, second, first + second))


def bicrystal(lengths, shape, degrees, amplitude):
    grains = (hexagons(lengths, shape, turn, amplitude) for turn in (degrees, -degrees))
    return in_bands(*grains, mesh(lengths, shape)[0])


def gliding_pair(periods, shape, amplitude, apart):
    """Stripes with two opposite dislocations, which lie this many stripes apart across them."""
    x, y, _ = mesh(periods, shape)
    z, half = x - np.pi + 1j * (y - np.pi) + 1e-3, np.pi * apart / periods
    turn = np.angle((z - half) / (z + half)) * np.cos((y - np.pi) / 2) ** 2
    return amplitude * np.cos(periods * x + turn)
