//go:build !amd64

package crc

func (*Sum) addFast([]byte) int { return 0 }

func (*Sum) copyFast(_, _ []byte) int { return 0 }
