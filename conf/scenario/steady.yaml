# Ground that fades alike in every frame. Each frame draws its values between these ends, in bins.
_target_: otfs_torch.channel.FadingGround
mean_delay: [0.8, 0.8]
centre: [0.0, 0.0]  # Of the Dopplers,
spread: [0.4, 0.4]  # and their reach to each side.
rays: 80
