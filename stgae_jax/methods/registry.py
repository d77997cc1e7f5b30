"""Each method's config class, by the name that weights files carry."""

from collections.abc import Callable

from stgae_jax.methods.dgnn.method import DgnnConfig
from stgae_jax.methods.geneoh.method import GeneOHConfig
from stgae_jax.methods.interface import MethodConfig
from stgae_jax.methods.legacy.adaptive import AdaptiveConfig
from stgae_jax.methods.legacy.live import LiveConfig
from stgae_jax.methods.live.kalman import KalmanConfig
from stgae_jax.methods.pahmt.method import PahmtConfig
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.methods.wiener.method import WienerConfig

CONFIGS: dict[str, Callable[[], MethodConfig]] = {
    AdaptiveConfig.method: AdaptiveConfig,
    DgnnConfig.method: DgnnConfig,
    GeneOHConfig.method: GeneOHConfig,
    KalmanConfig.method: KalmanConfig,
    LiveConfig.method: LiveConfig,
    PahmtConfig.method: PahmtConfig,
    StgaeConfig.method: StgaeConfig,
    TravelNetConfig.method: TravelNetConfig,
    WienerConfig.method: WienerConfig,
}
