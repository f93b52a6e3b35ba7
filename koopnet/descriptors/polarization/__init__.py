"""The pretrained model's features, from model media that suit any material."""
