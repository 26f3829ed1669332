"""Seeded random searches: 1 to 30 bins, 0.01 to 10,000 events, and every kind of uncertainty."""

import hist
import numpy as np

import fftcls

BINS = (1, 2, 3, 5, 10, 30)
EVENTS = (0.01, 0.3, 2, 10, 100, 10_000)
COUNT = len(BINS) * len(EVENTS)


def template(values, variances):
    result = hist.Hist.new.Reg(len(values), 0, 1).Weight()
    result[...] = np.stack([values, variances], axis=1)
    return result


def random_model(index, injected=0.0, draw=0):
    """A description and the model. The data hold about `injected` standard deviations of signal.

    The same index gives the same templates and uncertainties for any `draw` of the data.
    """
    bins, events = BINS[index // len(EVENTS) % len(BINS)], EVENTS[index % len(EVENTS)]
    rng = np.random.default_rng(index)
    x = (np.arange(bins) + 0.5) / bins
    shapes = {"falling": np.exp(-rng.uniform(1, 4) * x), "flat": 1 + rng.uniform(-0.5, 0.5) * x}
    shares = rng.dirichlet([3, 3]) * events
    background = {
        name: y * n / y.sum() for (name, y), n in zip(shapes.items(), shares, strict=True)
    }
    total = sum(background.values())
    signal = np.exp(-0.5 * ((x - rng.uniform(0.4, 0.9)) / rng.uniform(0.1, 0.3)) ** 2)
    signal *= (3 + 2 * np.sqrt(events)) / signal.sum()

    size = 0.1 if events > 1000 else 1.0  # a large sample comes with small uncertainties
    kinds, channels = ["rate"], []
    uncertainties = [
        fftcls.Rate("efficiency", 1 + rng.uniform(0.03, 0.2), samples="signal"),
        fftcls.Rate("flat", 1 + size * rng.uniform(0.05, 0.5), samples="flat"),
        fftcls.Rate("common", (1 - size * 0.04, 1 + size * 0.06), channels="sr"),
    ]
    if bins > 1 and rng.random() < 0.6:
        tilt, nominal = size * rng.uniform(0.2, 0.6) * (x - 0.4), background["falling"]
        up, down = nominal * np.exp(tilt), nominal * np.exp(-0.8 * tilt)
        uncertainties.append(
            fftcls.Shape("slope", up=up, down=down, samples="falling", channels="sr")
        )
        kinds.append("shape")
    if rng.random() < 0.5:
        uncertainties.append(fftcls.MCStats(channels="sr"))
        kinds.append("MC")
    if rng.random() < 0.4:
        control = max(4 * events, 5.0)
        channels.append(
            fftcls.Channel(name="cr", background={"falling": control}, data=rng.poisson(control))
        )
        uncertainties.append(fftcls.FreeNorm("norm", samples="falling"))
        kinds.append("free")
    simulated = max(20 * events, 15.0 * bins)
    templates = {name: template(y, y * y.sum() / simulated) for name, y in background.items()}

    def with_data(data):
        region = fftcls.Channel(
            name="sr", signal=template(signal, 0 * signal), background=templates, data=data
        )
        return fftcls.Model([region, *channels], uncertainties)

    mu = 0.0
    if injected:
        mu = 0.3
        while (
            fftcls.discovery(with_data(None), mu, method="asymptotic").median_significance
            < injected
        ):
            mu *= 1.1
    data = np.random.default_rng([index, draw]).poisson(total + mu * signal)
    return f"{bins} | {events:g} | {data.sum()} | {', '.join(kinds)}", with_data(data)
