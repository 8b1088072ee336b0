const domNode = document.getElementById("openapi");
// With no validator, the page sends the API's address to nobody.
SwaggerUIBundle({ domNode, url: domNode.dataset.url, validatorUrl: null, defaultModelsExpandDepth: 0 });
