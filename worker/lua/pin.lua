-- Pin the anchors of a batch's quote, whose trade is not known until a worker has read it.
local id = holding(ARGV[1])
return id and pin(id, ARGV[2]) or ''
