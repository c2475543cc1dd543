"""The TensorFlow operators that a SavedModel may hold without trust."""

COMPUTING = set(
    """Abs Add AddN AddV2 AdjustContrastv2 AdjustHue AdjustSaturation All Any ArgMax ArgMin Atan
    Atan2 AvgPool AvgPool3D BatchMatMul BatchMatMulV2 BatchMatMulV3 BatchToSpaceND BiasAdd
    BiasAddV1 Bincount Bitcast BitwiseAnd BitwiseOr BitwiseXor BroadcastArgs BroadcastTo Cast Ceil
    ClipByValue Concat ConcatV2 Const Conv2D Conv2DBackpropInput Conv3D Conv3DBackpropInputV2 Cos
    CropAndResize Cumprod Cumsum DenseBincount DepthToSpace DepthwiseConv2dNative Dequantize Div
    DivNoNan DynamicStitch Einsum Elu EnsureShape Equal Erf Erfc Exp ExpandDims Expm1
    ExtractImagePatches FakeQuantWithMinMaxArgs FakeQuantWithMinMaxVars
    FakeQuantWithMinMaxVarsPerChannel Fill Floor FloorDiv FloorMod FusedBatchNorm FusedBatchNormV2
    FusedBatchNormV3 Gather GatherNd GatherV2 Greater GreaterEqual HSVToRGB HistogramFixedWidth
    Identity IdentityN ImageProjectiveTransformV2 ImageProjectiveTransformV3 InvertPermutation
    IsFinite IsInf IsNan L2Loss LRN LeakyRelu LeftShift Less LessEqual LinSpace ListDiff Log Log1p
    LogSoftmax LogicalAnd LogicalNot LogicalOr MatMul MatrixBandPart MatrixDiagV3 MatrixInverse
    MatrixSolve Max MaxPool MaxPool3D MaxPoolV2 Maximum Mean Min Minimum MirrorPad Mod Mul MulNoNan
    Neg NotEqual OneHot OnesLike Pack Pad PadV2 Pow Prod QuantizeAndDequantizeV2
    QuantizeAndDequantizeV3 QuantizeAndDequantizeV4 RGBToHSV Range Rank RealDiv Reciprocal Relu
    Relu6 Reshape ResizeArea ResizeBicubic ResizeBilinear ResizeNearestNeighbor ReverseSequence
    ReverseV2 RightShift Rint Roll Round Rsqrt ScaleAndTranslate ScatterNd Select SelectV2 Selu
    Shape ShapeN Sigmoid Sign Sin Size Slice Snapshot Softmax Softplus Softsign SpaceToBatchND
    SpaceToDepth Split SplitV Sqrt Square SquaredDifference Squeeze StopGradient StridedSlice Sub
    Sum Tan Tanh TensorScatterAdd TensorScatterUpdate Tile TopKV2 Transpose Unpack Where
    ZerosLike""".split()
)
_CONTROL = """Assert Case CheckNumerics EmptyTensorList Enter Exit If LoopCond Merge NextIteration
    NoOp OptionalFromValue OptionalGetValue OptionalHasValue OptionalNone PartitionedCall
    Placeholder PlaceholderWithDefault RefSwitch StatefulPartitionedCall StatelessCase StatelessIf
    StatelessWhile Switch TensorArrayGatherV3 TensorArrayReadV3 TensorArrayScatterV3
    TensorArraySizeV3 TensorArrayV3 TensorArrayWriteV3 TensorListFromTensor TensorListGetItem
    TensorListLength TensorListPushBack TensorListReserve TensorListSetItem TensorListStack
    While"""
_VARIABLES = """Assign AssignAdd AssignAddVariableOp AssignSub AssignSubVariableOp AssignVariableOp
    DisableCopyOnRead IsVariableInitialized ReadVariableOp ResourceGather ResourceGatherNd
    VarHandleOp VarIsInitializedOp Variable VariableShape VariableV2"""
# Dropout, augmentation and initialisers.
RANDOM = set(
    """Multinomial RandomShuffle RandomStandardNormal RandomUniform RandomUniformInt
    RngReadAndSkip RngSkip StatefulStandardNormalV2 StatefulUniform StatefulUniformFullInt
    StatefulUniformInt StatelessMultinomial StatelessRandomGammaV2 StatelessRandomGammaV3
    StatelessRandomGetAlg StatelessRandomGetKeyCounter StatelessRandomGetKeyCounterAlg
    StatelessRandomNormal StatelessRandomNormalV2 StatelessRandomUniform
    StatelessRandomUniformFullIntV2 StatelessRandomUniformInt StatelessRandomUniformIntV2
    StatelessRandomUniformV2 StatelessShuffle StatelessTruncatedNormal StatelessTruncatedNormalV2
    TruncatedNormal""".split()
)
# Pictures from bytes, and names of classes from a table in the graph.
_SERVING = """AsString DecodeBase64 DecodeImage DecodeJpeg DecodePng DecodeRaw HashTableV2
    InitializeTableV2 LookupTableFindV2 LookupTableImportV2 ParseExampleV2 StringJoin"""
# TensorFlow 1 saves the graph that trained the model, and Keras 2 its recurrent layers' gradients.
_TRAINING = """ApplyAdadelta ApplyAdagrad ApplyAdam ApplyGradientDescent ApplyMomentum ApplyRMSProp
    AvgPoolGrad BiasAddGrad BroadcastGradientArgs ConcatOffset Conv2DBackpropFilter CudnnRNN
    CudnnRNNBackprop CudnnRNNBackpropV3 CudnnRNNV3 DepthwiseConv2dNativeBackpropFilter
    DepthwiseConv2dNativeBackpropInput EluGrad FusedBatchNormGrad FusedBatchNormGradV3 InTopKV2
    LRNGrad LeakyReluGrad MaxPoolGrad PreventGradient Relu6Grad ReluGrad ResourceApplyAdam
    ResourceApplyGradientDescent ResourceApplyKerasMomentum ResourceApplyMomentum
    ResourceApplyRMSProp ResourceScatterAdd RsqrtGrad SigmoidGrad SoftmaxCrossEntropyWithLogits
    SparseSoftmaxCrossEntropyWithLogits SqrtGrad StridedSliceGrad TanhGrad Unique
    UnsortedSegmentSum HistogramSummary ImageSummary MergeSummary ScalarSummary"""

ANYWHERE = COMPUTING | RANDOM | set(f"{_CONTROL} {_VARIABLES} {_SERVING} {_TRAINING}".split())
RESTORING = {"RestoreV2"}
SAVING = {"MergeV2Checkpoints", "SaveV2", "ShardedFilename", "StaticRegexFullMatch"}
