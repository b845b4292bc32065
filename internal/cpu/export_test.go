package cpu

var CountBelowPortable, MaskBelowPortable = countBelowPortable, maskBelowPortable
