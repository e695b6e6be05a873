package main

import "os"

func runCache(e *env) error {
	if job := os.Getenv(memoryChildVar); job != "" {
		return runMemoryChild(e, job)
	}
	for _, part := range []func(*env) error{cacheMisses, cachePauses, cacheMemory} {
		if err := part(e); err != nil {
			return err
		}
	}
	return nil
}
