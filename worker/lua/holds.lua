-- Whether a turn in progress still holds its work. If not, it is over.
if holding(ARGV[1]) then return 1 end
release(ARGV[1])
return 0
