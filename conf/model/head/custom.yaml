name: custom
_target_: ???  # a torch.nn.Module, built with in_features and d. Add its own options with +.
