Epochs=scsg=None
