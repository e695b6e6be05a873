package fleet

// OpenWithHooks is Open with test hooks for the node's own cache.
var OpenWithHooks = open
