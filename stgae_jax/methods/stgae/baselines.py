"""The four networks that STGAE's Table 1 compares with, at the sizes that its authors gave them.

`StgaeConfig.network` picks one from `BASELINES` in place of STGAE, and it is then trained with the
same noise and loss. Inside, a *pose* is one frame with all 3N coordinates in a row.
docs/stgae.md lists where we had to guess.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.stgae.network import NORMALISATIONS, RESIDUAL_SCALE, batch_norm
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, adjacency, normalised
from stgae_jax.nn.layers import GraphConv, TemporalConv, pad_to_multiple, upsample

# A width is a layer's number of channels.
_EBF_ENCODER_WIDTHS = (108, 110, 86, 64)
_EBF_WIDTH = 108  # of each LSTM, and of the dense layers after them
_EBF_LSTM_LAYERS = 2
_EBF_DENSE_LAYERS = 3
_EBF_MAX_LOG_SIGMA = 3  # so the Gaussian's sigma is from 0.05 to 20 frames
_EBF_FILTER_RADIUS = 15  # frames

_CNN_WIDTHS = (128, 128, 128, 256)  # of the encoder, after a first layer as wide as a pose
_CNN_TAPS = 15
_CNN_FRAME_MULTIPLE = 8  # the encoder halves the frames three times

_RESNET_WIDTH = 512
_RESNET_LAYERS = 7

_WAVENET_WIDTH = 128
_WAVENET_GATED_WIDTH = 512  # a signal and its gate, side by side
_WAVENET_LAYERS = 7
_WAVENET_DROPOUT = 0.2
_CAM_GRAPH_WIDTHS = (32, 64)
_CAM_GRAPH_SCALE = 0.1  # of the graph layers' part in the estimated noise


class Baseline(nn.Module):
    """A baseline normalises a clip as STGAE does, and leaves the cleaning to its subclass.

    Attributes:
        normalisation: a key of `NORMALISATIONS`.
        skeleton: the joints of the clips.
    """

    normalisation: str
    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, joints: Motion, train: bool = False) -> Motion:
        """Return the denoised (T, N, 3) clip. `train` turns on dropout and batch statistics."""
        x, restore = NORMALISATIONS[self.normalisation](joints, self.skeleton)
        poses = x.reshape(len(x), -1)
        h = batch_norm("input_norm", train)(poses)
        return restore(self.denoise_poses(poses, h, train).reshape(x.shape))

    def denoise_poses(self, poses: Array, h: Array, train: bool) -> Array:
        """Return the (T, 3N) poses cleaned. `h` holds the same poses after batch normalisation."""
        raise NotImplementedError


class EBF(Baseline):
    """The encoder-bidirectional-filter network (Mall et al., 2017) is an adaptive Gaussian filter.

    An encoder and bidirectional LSTMs set the Gaussian's sigma for each coordinate and frame.
    """

    def denoise_poses(self, poses: Array, h: Array, train: bool) -> Array:
        """Smooth the (T, 3N) poses over time, with Gaussians whose sigmas are predicted from h."""
        for number, width in enumerate(_EBF_ENCODER_WIDTHS):
            h = batch_norm(f"encoder_norm_{number}", train)(nn.relu(nn.Dense(width)(h)))
        for _ in range(_EBF_LSTM_LAYERS):
            lstms = (
                nn.RNN(nn.OptimizedLSTMCell(_EBF_WIDTH), reverse=reverse, keep_order=True)
                for reverse in (False, True)
            )
            h = jnp.hstack([jnp.asarray(lstm(h)) for lstm in lstms])
        for number in range(_EBF_DENSE_LAYERS):
            h = nn.relu(nn.Dense(_EBF_WIDTH)(batch_norm(f"filter_norm_{number}", train)(h)))
        sigmas = jnp.exp(_output_layer(poses, h).clip(-_EBF_MAX_LOG_SIGMA, _EBF_MAX_LOG_SIGMA))

        # The axes are (output frame, input frame, coordinate).
        frames = np.arange(len(poses))
        lags = np.subtract.outer(frames, frames)[..., None]
        log_weights = -0.5 * (lags / sigmas[:, None]) ** 2
        weights = nn.softmax(log_weights, 1, where=np.abs(lags) <= _EBF_FILTER_RADIUS)
        return (weights * poses).sum(1)


class CNN(Baseline):
    """This is the convolutional autoencoder of Holden et al. (2015), with residual blocks."""

    def denoise_poses(self, poses: Array, h: Array, train: bool) -> Array:
        """Subtract from the (T, 3N) poses the noise that convolutions over time find in h.

        The encoder's first, third and fifth layers halve the frames, and the decoder's double them.
        """
        h = pad_to_multiple(h[None], _CNN_FRAME_MULTIPLE)
        encoder_widths = (poses.shape[1], *_CNN_WIDTHS)
        depth = len(encoder_widths)
        for number, width in enumerate(encoder_widths + encoder_widths[::-1]):
            convolved = TemporalConv(width, _CNN_TAPS)(h)
            convolved = batch_norm(f"norm_{number}", train, RESIDUAL_SCALE)(convolved)
            skip = nn.Dense(width)(h)
            residual = nn.relu(convolved)
            if (number % depth) % 2 == 0:
                resample = _max_pool if number < depth else upsample
                skip = resample(skip)
                residual = resample(residual)
            h = skip + residual
        return poses - h[0, : len(poses)]


class ResNet(Baseline):
    """This is the residual network of Holden (2018), which sees one frame at a time."""

    def denoise_poses(self, poses: Array, h: Array, train: bool) -> Array:
        """Subtract from each of the (T, 3N) poses the noise that dense layers find in its h."""
        near_zero = nn.initializers.normal(0.01)  # starts each layer near the identity
        h = nn.relu(nn.Dense(_RESNET_WIDTH)(h))
        for _ in range(_RESNET_LAYERS):
            h = nn.relu(h + nn.Dense(_RESNET_WIDTH, kernel_init=near_zero)(h))
        return poses - _output_layer(poses, h)


class CamGNN(Baseline):
    """CAM-GNN (Leng et al., 2021) is a causal WaveNet, then graph layers that learn their edges."""

    def denoise_poses(self, poses: Array, h: Array, train: bool) -> Array:
        """Subtract from the (T, 3N) poses the noise that the WaveNet and graph layers find in h."""
        h += _output_layer(poses, _wavenet(h, train))

        per_joint = h.reshape(len(h), -1, 3).swapaxes(0, 1)
        joints = batch_norm("joint_norm", train)(per_joint)
        graph = self.param("adjacency", lambda _: jnp.asarray(normalised(adjacency(self.skeleton))))
        h = joints
        for width in _CAM_GRAPH_WIDTHS:
            h = GraphConv(width)(h, graph.swapaxes(0, 1))
            h = nn.relu(batch_norm(f"graph_norm_{width}", train)(h))
        noise = nn.Dense(3)(joints) + _CAM_GRAPH_SCALE * GraphConv(3)(h, graph.swapaxes(0, 1))
        return poses - noise.swapaxes(0, 1).reshape(poses.shape)


def _wavenet(h: Array, train: bool) -> Array:
    """Return (T, width) features from gated causal convolutions, whose dilation doubles each layer.

    Each layer reads a frame and one earlier frame. The result is made from the sum of all layers.
    """
    skip_sum = jnp.zeros(())
    for layer in range(_WAVENET_LAYERS):
        dilation = 2**layer
        h = nn.relu(nn.Dense(_WAVENET_WIDTH)(h))
        earlier = jnp.pad(h, ((dilation, 0), (0, 0)))[: len(h)]
        signal, gate = jnp.split(nn.Dense(_WAVENET_GATED_WIDTH)(jnp.hstack([earlier, h])), 2, -1)
        skip = nn.relu(nn.Dense(_WAVENET_WIDTH)(jnp.tanh(signal) * nn.sigmoid(gate)))
        h = h + skip
        skip_sum = skip_sum + skip
    h = nn.relu(nn.Dense(_WAVENET_WIDTH)(skip_sum))
    return nn.Dropout(_WAVENET_DROPOUT, deterministic=not train)(h)


def _max_pool(x: Array) -> Array:
    """Halve the frames of (1, T, C) features, keeping the larger value of each pair."""
    return nn.max_pool(x, (2,), (2,))


def _output_layer(poses: Array, h: Array) -> Array:
    """Map features to one number for each coordinate of the poses. It starts near zero."""
    return nn.Dense(poses.shape[1], kernel_init=nn.initializers.normal(1e-3))(h)


BASELINES = {"ebf": EBF, "cnn": CNN, "resnet": ResNet, "cam_gnn": CamGNN}
"""The class for each value of `StgaeConfig.network`, other than "stgae"."""
