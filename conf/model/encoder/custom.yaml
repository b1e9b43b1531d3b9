name: custom
_target_: ???  # a torch.nn.Module, built with n_obs. Add its own options with +.
