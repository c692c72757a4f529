// A browser asks only the service worker with the longest matching scope. This one has the scope /_doorward/
// and handles nothing, so that an app's worker cannot answer for Doorward's pages from its cache.
