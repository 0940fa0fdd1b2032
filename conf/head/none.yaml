# Every figure is the model's own. The same as correction=false.
_target_: null
name: none
