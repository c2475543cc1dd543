"""All that a Keras file may name without trust. None of it opens a file or runs code."""

MODELS = set("Functional Model Sequential".split())
LAYERS = set(
    """Activation ActivityRegularization AdaptiveAveragePooling2D AdaptiveMaxPooling2D Add
    AdditiveAttention AlphaDropout Attention Average AveragePooling1D AveragePooling2D
    AveragePooling3D BatchNormalization Bidirectional CenterCrop Concatenate Conv1D Conv1DTranspose
    Conv2D Conv2DTranspose Conv3D Conv3DTranspose ConvLSTM1D ConvLSTM2D Cropping1D Cropping2D
    Cropping3D Dense DepthwiseConv1D DepthwiseConv2D Dot Dropout ELU EinsumDense Embedding Flatten
    GRU GRUCell GaussianDropout GaussianNoise GlobalAveragePooling1D GlobalAveragePooling2D
    GlobalAveragePooling3D GlobalMaxPooling1D GlobalMaxPooling2D GlobalMaxPooling3D
    GroupNormalization GroupQueryAttention GroupedQueryAttention Identity InputLayer LSTM LSTMCell
    LayerNormalization LeakyReLU LocallyConnected1D LocallyConnected2D Masking MaxPooling1D
    MaxPooling2D MaxPooling3D Maximum Minimum MultiHeadAttention Multiply Normalization PReLU
    Permute Pipeline RMSNormalization RNN ReLU RepeatVector Rescaling Reshape Resizing
    SeparableConv1D SeparableConv2D SimpleRNN SimpleRNNCell Softmax SpatialDropout1D
    SpatialDropout2D SpatialDropout3D SpectralNormalization StackedRNNCells Subtract
    SyncBatchNormalization ThresholdedReLU TimeDistributed UnitNormalization UpSampling1D
    UpSampling2D UpSampling3D ZeroPadding1D ZeroPadding2D ZeroPadding3D""".split()
)
AUGMENTATIONS = set(
    """AugMix AutoContrast CutMix Equalization MixUp RandAugment RandomBrightness
    RandomColorDegeneration RandomColorJitter RandomContrast RandomCrop RandomElasticTransform
    RandomErasing RandomFlip RandomGaussianBlur RandomGrayscale RandomHeight RandomHue RandomInvert
    RandomPerspective RandomPosterization RandomRotation RandomSaturation RandomSharpness
    RandomShear RandomTranslation RandomWidth RandomZoom Solarization""".split()
)
# Keras does not find the layers of its own applications again. By name, their module.
OF_APPLICATIONS = {
    "CustomScaleLayer": "inception_resnet_v2",
    "LayerScale": "convnext",
    "StochasticDepth": "convnext",
}
# Keras 3 makes these of arithmetic on tensors. By module of keras.src.ops.
OPERATIONS = {
    "core": "Cast ConvertToTensor Slice StopGradient Unstack",
    "image": "ExtractPatches RGBToGrayscale Resize",
    "linalg": "Norm",
    "math": "Erf Logsumexp Rsqrt",
    "nn": """AveragePool Elu Gelu HardSigmoid HardSilu LeakyRelu LogSoftmax MaxPool Normalize Relu
        Relu6 Selu Sigmoid Silu Softmax Softplus""",
    "numpy": """Abs Absolute Add Amax Amin Argmax Average BroadcastTo Clip Concatenate Divide Dot
        Einsum Exp ExpandDims Flip GetItem Log Matmul Max Maximum Mean Min Minimum Moveaxis
        Multiply Negative Pad Power Repeat Reshape Roll Split Sqrt Square Squeeze Stack Std
        Subtract Sum Swapaxes Take Tanh Tile Transpose TrueDivide Var Where""",
}
SETTINGS = set(
    """Constant DTypePolicy FloatDTypePolicy GlorotNormal GlorotUniform HeNormal HeUniform Identity
    IdentityInitializer L1 L1L2 L2 LecunNormal LecunUniform MaxNorm MinMaxNorm NonNeg Ones
    Orthogonal OrthogonalInitializer OrthogonalRegularizer Policy RandomNormal RandomUniform
    TensorShape TruncatedNormal UnitNorm VarianceScaling Zeros __ellipsis__ __keras_tensor__
    __numpy__ __slice__ __tensor__ __tuple__""".split()
)
ACTIVATIONS = set(
    """celu elu exponential gelu glu hard_shrink hard_sigmoid hard_silu hard_swish hard_tanh
    leaky_relu linear log_sigmoid log_softmax mish relu relu6 selu sigmoid silu soft_shrink softmax
    softmax_v2 softplus softsign sparse_plus squareplus swish tanh tanh_shrink""".split()
)
# The modules of keras.applications, each of which has a `preprocess_input`.
APPLICATIONS = set(
    """convnext densenet efficientnet efficientnet_v2 imagenet_utils inception_resnet_v2
    inception_v3 mobilenet mobilenet_v2 mobilenet_v3 nasnet resnet resnet50 resnet_v2 vgg16 vgg19
    xception""".split()
)
# Without the `tf_` and the `src.` that some versions add.
MODULES = {"keras"} | {
    f"keras.{name}"
    for name in (
        *"""activations activations.activations constraints dtype_policies engine.functional
        engine.sequential engine.training initializers initializers.initializers layers
        layers.core.tf_op_layer layers.experimental layers.experimental.preprocessing legacy.layers
        mixed_precision mixed_precision.policy models models.functional models.model
        models.sequential ops ops.nn regularizers""".split(),
        *(f"ops.{name}" for name in OPERATIONS),
        *(f"applications.{name}" for name in APPLICATIONS),
    )
}
# What Keras 2 makes of TensorFlow's functions on tensors.
TF_FUNCTIONS = set(
    """__operators__.add __operators__.getitem cast clip_by_value compat.v1.gather
    compat.v1.nn.avg_pool compat.v1.nn.max_pool compat.v1.pad compat.v1.shape compat.v1.squeeze
    compat.v1.transpose concat convert_to_tensor einsum expand_dims gather identity
    image.extract_patches image.resize image.rgb_to_grayscale image.grayscale_to_rgb linalg.matmul
    math.abs math.add math.add_n math.argmax math.divide math.erf math.exp math.l2_normalize
    math.log math.maximum math.minimum math.multiply math.negative math.pow math.reduce_max
    math.reduce_mean math.reduce_min math.reduce_prod math.reduce_std math.reduce_sum
    math.reduce_variance math.rsqrt math.scalar_mul math.sigmoid math.softplus math.sqrt
    math.square math.subtract math.tanh math.truediv nn.avg_pool nn.avg_pool2d nn.bias_add
    nn.depth_to_space nn.dropout nn.elu nn.gelu nn.leaky_relu nn.local_response_normalization
    nn.log_softmax nn.max_pool nn.max_pool2d nn.relu nn.relu6 nn.selu nn.silu nn.softmax
    nn.softsign nn.space_to_depth pad repeat reshape reverse roll shape slice split squeeze stack
    stop_gradient strided_slice tile transpose unstack""".split()
)
