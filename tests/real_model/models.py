"""The makers' weights from Hugging Face, rewritten once into the GGUF files that llama.cpp reads."""

import json
import os
from pathlib import Path

import gguf
from gguf.utility import SafetensorsLocal
from huggingface_hub import snapshot_download

from stepmeter.dev.conda import cache_folder

CHAT = "HuggingFaceTB/SmolLM2-135M-Instruct"
EMBEDDING = "sentence-transformers/all-MiniLM-L6-v2"
Number = gguf.GGMLQuantizationType


def gguf_file(name):
    path = cache_folder() / "models" / f"{Path(name).name}.gguf"
    if not path.exists():
        files = ["config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors"]
        source = Path(snapshot_download(name, allow_patterns=files))
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        convert(source, draft)
        draft.replace(path)
    return path


def convert(source, target):
    config = json.loads((source / "config.json").read_bytes())
    tokenizer = json.loads((source / "tokenizer.json").read_bytes())
    family, layers = config["model_type"], config["num_hidden_layers"]
    writer = gguf.GGUFWriter(target, family)
    writer.add_block_count(layers)
    writer.add_head_count(config["num_attention_heads"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_context_length(config["max_position_embeddings"])

    tokens = [token for token, _ in sorted(tokenizer["model"]["vocab"].items(), key=lambda pair: pair[1])]
    controls = {token["content"] for token in tokenizer["added_tokens"]}
    kinds = [gguf.TokenType.CONTROL if token in controls else gguf.TokenType.NORMAL for token in tokens]
    writer.add_token_types(kinds)
    gguf.SpecialVocab(source, load_merges=family == "llama").add_to_gguf(writer, quiet=True)
    if family == "llama":
        describe_llama(writer, config, tokens)
    else:
        describe_bert(writer, config, tokens, controls)

    names = gguf.TensorNameMap(gguf.MODEL_ARCH[family.upper()], layers)
    with SafetensorsLocal(source / "model.safetensors") as tensors:
        for theirs, tensor in tensors.items():
            name = names.get_name(theirs, try_suffixes=[".weight", ".bias"])
            if name is None or theirs.startswith("pooler."):
                continue
            values = gguf.dequantize(tensor.mmap_bytes(), Number[tensor.dtype]).reshape(tensor.shape)
            if family == "llama" and name.endswith(("attn_q.weight", "attn_k.weight")):
                values = interleaved(values, config["hidden_size"] // config["num_attention_heads"])
            # Eight bits make the chat model several times faster on a CPU.
            number = Number.Q8_0 if family == "llama" and values.ndim == 2 else Number.F32
            writer.add_tensor(name, gguf.quantize(values, number), raw_dtype=number)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def describe_llama(writer, config, tokens):
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_rope_freq_base(config["rope_theta"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)


def describe_bert(writer, config, tokens, controls):
    def spelled(token):
        # BERT marks the pieces that continue a word, llama.cpp those that begin one.
        return token.removeprefix("##") if token in controls or token.startswith("##") else f"\u2581{token}"

    writer.add_causal_attention(False)
    writer.add_pooling_type(gguf.PoolingType.MEAN)
    writer.add_layer_norm_eps(config["layer_norm_eps"])
    writer.add_tokenizer_model("bert")
    writer.add_token_type_count(config["type_vocab_size"])
    writer.add_token_list(list(map(spelled, tokens)))


def interleaved(rows, head_size):
    """Within a head, Hugging Face rotates row i with row i + half, and llama.cpp with its neighbour."""
    half = head_size // 2
    starts = range(0, len(rows), head_size)
    return rows[[start + row + side for start in starts for row in range(half) for side in (0, half)]]
