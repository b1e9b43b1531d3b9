"""An encoder, a head or a loss of the user's own, held to its contract and given our interface."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside, in_brief, is_outside
from batfit_lab.data.task import Task
from batfit_lab.models.layers import Head


def kind_of(settings: Any) -> Any:
    """Which class of settings an encoder's or a head's configuration is for."""
    if is_outside(settings):
        return "custom"
    return settings.get("name") if isinstance(settings, dict) else getattr(settings, "name", None)


class Custom(Outside):
    name: str = "custom"
    stays_in_prior: ClassVar[bool] = True

    def module(self, **sizes: Any) -> nn.Module:
        if not isinstance(module := self.make(**sizes), nn.Module):
            raise InputError(f"{self.target} is not a torch.nn.Module. Name one that is.")
        return module


class CustomEncoder(nn.Module):
    out_features: int

    def __init__(self, settings: Custom, task: Task) -> None:
        super().__init__()
        self.own: Any = settings.module(n_obs=task.n_obs)
        if not isinstance(out_features := getattr(self.own, "out_features", None), int):
            raise settings.breach("encoder", "set out_features, its context's size", "none")
        self.settings, self.out_features, self.observe = settings, out_features, task.observer()

    def fit(self, t_end_s: Tensor, values: Tensor) -> None:
        if hasattr(self.own, "fit"):
            self.own.fit(self.observe(t_end_s, values))

    def forward(self, t_end_s: Tensor, values: Tensor) -> Tensor:
        context = self.own(self.observe(t_end_s, values))
        return _shaped(context, (len(values), self.out_features), self.settings, "encoder")


class CustomHead(Head):
    """Either `forward(context)` gives a distribution, or the head has `sample` and `loss`."""

    def __init__(self, settings: Custom, in_features: int, d: int) -> None:
        super().__init__()
        self.settings, self.d = settings, d
        self.own: Any = settings.module(in_features=in_features, d=d)
        self.has_density = type(self.own).forward is not nn.Module.forward
        lacking = [name for name in ("sample", "loss") if not hasattr(self.own, name)]
        if lacking and not self.has_density:
            duty = "have forward(context), or sample(context, n_samples) and loss(context, theta)"
            raise settings.breach("head", duty, f"no forward, and no {lacking[0]}")

    def forward(self, context: Tensor) -> Distribution:
        if not self.has_density:
            raise self._no_density()
        found, wanted = self.own(context), ([len(context)], [self.d])
        if not isinstance(found, Distribution):
            raise self.settings.breach("head", "return a torch Distribution", in_brief(found))
        if (shapes := (list(found.batch_shape), list(found.event_shape))) != wanted:
            duty = "give batch shape {} and event shape {}, as with Independent".format(*wanted)
            raise self.settings.breach("head", duty, "{} and {}".format(*shapes))
        return found

    def _no_density(self) -> InputError:
        return InputError(
            f"The head {self.settings.target} has no density, which log_prob and an outside loss "
            "need. Use one that has, such as model/head=flow."
        )

    def loss(self, context: Tensor, coordinates: Tensor) -> Tensor:
        if not hasattr(self.own, "loss"):
            return super().loss(context, coordinates)
        return _shaped(self.own.loss(context, coordinates), (), self.settings, "loss of the head")

    def draw(self, context: Tensor, n_samples: int) -> Tensor:
        if self.has_density:
            return super().draw(context, n_samples)
        drawn, shape = self.own.sample(context, n_samples), (len(context), n_samples, self.d)
        return _shaped(drawn, shape, self.settings, "sample of the head")

    def from_noise(self, context: Tensor, noise: Tensor) -> Tensor:
        if hasattr(self.own, "from_noise"):
            return self.own.from_noise(context, noise)
        posterior: Any = self(context) if self.has_density else None
        if hasattr(posterior, "transform"):
            return posterior.transform.inv(noise)
        try:
            return posterior.mean + posterior.stddev * noise
        except (AttributeError, NotImplementedError):
            duty = "have from_noise, or give a transform, or a mean and stddev, to be explained"
            raise self.settings.breach("head", duty, "none of those") from None


class CustomLoss(nn.Module):
    """The user's `loss(posterior, theta, observed)`. Its own weights, if any, are trained too."""

    def __init__(self, settings: Outside, task: Task) -> None:
        super().__init__()
        self.settings, self.observe = settings, task.observer()
        self.own = settings.function("loss", "posterior", "theta", "observed")

    def forward(self, network: nn.Module, t_end_s: Tensor, values: Tensor, theta: Tensor) -> Tensor:
        posterior = network(t_end_s, values)
        with torch.autocast(theta.device.type, enabled=False):
            loss = self.own(posterior, theta, self.observe(t_end_s, values))
        return _shaped(loss, (), self.settings, "loss")


def _shaped(found: Any, shape: tuple[int, ...], settings: Outside, part: str) -> Tensor:
    if not isinstance(found, Tensor) or found.shape != shape:
        wanted = f"a tensor {list(shape)}" if shape else "a scalar tensor"
        raise settings.breach(part, f"return {wanted}", in_brief(found))
    return found
